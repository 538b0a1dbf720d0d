"""`socpipe export` on a workspace, and the model card."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from markdown_it import MarkdownIt

from socpipe import columns
from socpipe.cli import app, main
from socpipe.errors import SocpipeError
from socpipe.evaluation.record import Lineage, Scores, Source
from socpipe.evaluation.scoring import evaluate
from socpipe.export import export_model
from socpipe.pipeline.champion import promote
from socpipe.runtime import Estimator
from socpipe.runtime.estimator import spec_of
from socpipe.storage import Workspace
from tests.estimators.simulated import labelled, log
from tests.export.models import fitted, with_values
from tests.export.running import STRICT, compile_example, origin

_INNOCENT = {"text", "softbreak", "code_inline", "strong_open", "strong_close"}
HOSTILE = '=1+1,"x" */ #error ??/ \\ <img src=x> [a](b) |c| `d` {{ e }}.csv'
C_FILES = {"socpipe.h", "socpipe.c", "socpipe_model.h", "example.c", "CMakeLists.txt"}
COMMON_FILES = {"model_card.md", "test_vectors.csv"}


def with_card(estimator, **facts):
    return Estimator(estimator.card.model_copy(update=facts), spec_of(estimator))


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """`fnn` is the champion, and the only model with scores."""
    place = Workspace.create(tmp_path_factory.mktemp("workspace"))
    source = Source(id="1", name=f"old {HOSTILE}", content_id="2", raw_sha256=("ab" * 32,))
    known = {"trained_at": datetime(2025, 1, 2, tzinfo=UTC), "training": [source], "validation": []}
    models = {name: fitted(name) for name in ("fnn", "gpr", "ekf")}
    models["ukf"] = with_card(models["ekf"], name="ukf", kind="ukf")
    for name, estimator in models.items():
        place.models.save(estimator, Lineage(model_id=f"{name}-0123", name=name, **known))
    scores = Scores(
        validation=evaluate(models["fnn"], [labelled("aggressive", 25, seed=26)], stress=False),
        held_out=evaluate(models["fnn"], [replace(labelled("aggressive", 15, 3), name=HOSTILE)]),
        held_out_digest="",
        reported_at=known["trained_at"],
    )
    place.models.save_scores("fnn-0123", scores)
    promote(place, "fnn")
    return place


@pytest.fixture
def export(workspace, tmp_path, monkeypatch, capsys):
    def run(*flags, out=tmp_path / "out"):
        arguments = ["socpipe", "export", "--workspace", workspace.root, "--out", out, *flags]
        monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def shown(card):
    """Each run of text that a markdown parser finds. None may be a link or HTML."""
    tokens = MarkdownIt().enable("table").parse(card.read_text(encoding="utf-8"))
    assert not any(token.type == "html_block" for token in tokens)
    runs = [token.children for token in tokens if token.type == "inline"]
    assert {span.type for run in runs for span in run} <= _INNOCENT
    return ["".join(span.content for span in run) for run in runs]


def test_the_champion_is_written_as_c_with_its_costs(export, tmp_path):
    code, printed, _ = export()
    assert code == 0
    assert names_in(tmp_path / "out") == C_FILES | COMMON_FILES
    assert [line.split()[0] for line in printed.splitlines()] == [
        *("Wrote", "Flash", "RAM", "Operations")
    ]
    result = json.loads(export("--json")[1])
    weights = sum(
        value.size for name, value in spec_of(fitted("fnn")).values.items() if ".weight" in name
    )
    assert result["model_id"] == "fnn-0123"
    assert 1.5 * weights < result["table_bytes"] < result["flash_bytes"]
    assert 2 * weights < result["operations_per_step"] < 3 * weights


def test_onnx_is_written_without_loading_prefect_or_torch(workspace, tmp_path):
    pytest.importorskip("onnx")
    script = (
        "import sys; from socpipe.cli import app; app(standalone_mode=False); "
        "assert not {'prefect', 'torch', 'great_expectations'} & set(sys.modules)"
    )
    flags = ["--model", "gpr", "--format", "onnx", "--out", tmp_path, "--workspace", workspace.root]
    subprocess.run([sys.executable, "-c", script, "export", *flags], check=True)
    assert names_in(tmp_path) == {"model.onnx", "example.py"} | COMMON_FILES


def test_the_card_has_data_range_errors_stress_and_lineage(export, workspace, tmp_path):
    export()
    cells = shown(tmp_path / "out" / "model_card.md")
    held_out, valid = workspace.models.scores("fnn-0123").held_out, fitted("fnn").card.valid_range
    assert cells[cells.index("1 held out") + 1] == f"{held_out.overall.rmse_pct:.2f}"
    assert cells[cells.index("Voltage (V)") + 1] == "{:.2f} to {:.2f}".format(*valid.voltage_v)
    assert held_out.stress
    for case in held_out.stress:
        assert cells[cells.index(case.case) + 1] == f"{case.metrics.rmse_pct:.2f}"
    assert {HOSTILE, f"old {HOSTILE}", "ab" * 32} <= set(cells)
    assert set(workspace.models.lineage("fnn-0123").files.values()) <= set(cells)


def test_the_card_of_a_model_without_scores_says_so(export, tmp_path):
    assert export("--model", "ekf")[0] == 0
    assert "No error of SoC has been" in (tmp_path / "out" / "model_card.md").read_text("utf-8")


def test_hostile_words_stay_text_in_c_and_the_card(tmp_path):
    words = f"{HOSTILE}\n#error é\\"
    export_model(with_card(fitted("fnn"), summary=words), origin(words), "c", tmp_path)
    compile_example(tmp_path)
    assert all((tmp_path / name).read_bytes().isascii() for name in C_FILES)
    assert f"Model card: {HOSTILE} #error é\\" in shown(tmp_path / "model_card.md")
    assert np.loadtxt(tmp_path / "test_vectors.csv", delimiter=",", skiprows=1).shape == (1200, 7)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (("--model", "ukf"), "Name one of these with --model: coulomb, ekf, fnn, gpr, gru, fused"),
        (("--model", "ekf", "--format", "onnx"), "Use --format c"),
        (("--model", "lstm"), "has no model 'lstm'"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_a_remedy(export, tmp_path, flags, remedy):
    code, printed, complaint = export(*flags)
    assert (code, printed, names_in(tmp_path)) == (1, "", set())
    assert remedy in complaint


@pytest.mark.parametrize(
    ("flags", "code", "remedy"),
    [
        (("--gauge",), 1, "Use --model fused"),
        (("--health",), 1, "socpipe run --model fused"),
        (("--prefix", "../up"), 2, "Use a letter"),
        (("--format", "onnx", "--precision", "single"), 2, "are for C"),
    ],
)
def test_a_request_that_cannot_be_met_says_what_can(export, tmp_path, flags, code, remedy):
    found, _, complaint = export(*flags)
    assert (found, names_in(tmp_path)) == (code, set())
    assert remedy in complaint


def test_a_model_that_is_unfit_to_ship_is_exported_with_that_on_its_card(export, tmp_path):
    code, printed, complaint = export("--json")
    assert code == 0
    assert "fnn-0123 is not fit to ship. Its RMSE" in complaint
    assert json.loads(printed)["warnings"]
    assert "This model is not fit to ship." in shown(tmp_path / "out" / "model_card.md")


def test_the_card_says_fit_to_ship_only_of_a_model_with_held_out_scores(workspace, tmp_path):
    def card(scores):
        export_model(fitted("fnn"), origin(scores=scores), "c", tmp_path)
        return (tmp_path / "model_card.md").read_text("utf-8")

    fit, unscored = card(workspace.models.scores("fnn-0123")), card(None)
    assert "**This model is fit to ship.**" in fit
    assert "Coverage is the share of the time" in fit
    assert "fit to ship" not in unscored


def test_single_precision_is_given_on_request_unless_the_model_needs_more(export, tmp_path):
    export()
    assert "double" in (tmp_path / "out" / "socpipe.h").read_text()
    for model, is_double in (("fnn", False), ("gpr", True), ("ekf", True)):
        warnings = export("--model", model, "--precision", "single")[2]
        assert ("its C is in double" in warnings) == is_double
        assert ("double" in (tmp_path / "out" / "socpipe.h").read_text()) == is_double
        assert ("can tip" in (tmp_path / "out" / "model_card.md").read_text("utf-8")) != is_double


def test_a_model_too_large_for_a_microcontroller_gets_a_remedy(export, monkeypatch):
    assert "no firmware" not in export("--model", "gpr")[2]
    monkeypatch.setattr("socpipe.export.folder._MOST_FIRMWARE_BYTES", 5000)
    assert re.search("no firmware.*inducing_points", export("--model", "gpr")[2])


def test_predict_gives_the_gauge_and_the_pack_on_request(workspace, tmp_path):
    cells = {columns.cell_voltage(k): pl.col(columns.VOLTAGE) - k / 50 for k in (1, 2)}
    one = log()[500:900].drop(columns.REFERENCE_SOC)
    two = one.with_columns(pl.col(columns.VOLTAGE) * 2, **cells)
    found = {}
    for flag, frame in (("--gauge", one), ("--pack", two)):
        frame.write_csv(tmp_path / "log.csv")
        call = ["predict", tmp_path / "log.csv", flag, "--out", tmp_path / "out.csv"]
        app(
            [*map(str, call), "--model=ekf", f"--workspace={workspace.root}"], standalone_mode=False
        )
        found[flag] = pl.read_csv(tmp_path / "out.csv")
    assert found["--gauge"].columns[4:] == [
        *("displayed_soc", "time_to_empty_second", "discharge_limit_watt", "charge_limit_watt")
    ]
    first, second = found["--pack"].select("cell_1_soc", "cell_2_soc").row(-1)
    assert 0.01 < first - second < 0.05


def test_a_missing_onnx_gives_the_command_that_installs_it(export, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    code, _, complaint = export("--format", "onnx")
    assert code == 1
    assert "pip install onnx onnxruntime" in complaint


def test_a_weight_that_is_no_number_is_never_written(tmp_path):
    model = fitted("fnn")
    broken = with_values(model, {"fnn.head.output.bias": np.float32([np.nan, 0])})
    with pytest.raises(SocpipeError, match="not a finite number"):
        export_model(broken, origin(), "c", tmp_path)
    assert not names_in(tmp_path)


def test_a_users_own_files_are_never_replaced(export, tmp_path):
    (tmp_path / "example.c").write_text("mine")
    assert export(out=tmp_path)[0] == export(out=tmp_path / "example.c")[0] == 2
    assert (names_in(tmp_path), (tmp_path / "example.c").read_text()) == ({"example.c"}, "mine")


def test_an_earlier_export_is_replaced_and_what_is_left_of_it_is_named(export, tmp_path):
    pytest.importorskip("onnx")
    assert export("--model", "ekf")[0] == 0
    assert "socpipe.h is of another model" in export("--format", "onnx")[2]
    code, _, warning = export("--model", "gpr")
    assert code == 0
    assert "gpr-0123" in (tmp_path / "out" / "socpipe.h").read_text()
    assert "model.onnx is of another model" in warning


def test_the_manuals_examples_compile_and_run(export, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    manual = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    examples = dict(re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    export(out="firmware")
    Path("firmware/mine.c").write_text(examples["c"])
    subprocess.run(["gcc", *STRICT, "-fsyntax-only", "firmware/mine.c"], check=True)
    export("--format", "onnx", out="served")
    exec(examples["python"], found := {})
    assert 0 <= found["lower"] < found["soc"] < found["upper"] <= 1
