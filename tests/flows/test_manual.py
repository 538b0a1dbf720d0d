"""The manual's examples run, and its lists are whole."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import socpipe
from socpipe.api import _ShownRun
from socpipe.settings import Settings, load_settings
from socpipe.storage import Workspace

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def test_the_python_examples_run(lab_logs, tmp_path, monkeypatch):
    shutil.copytree(lab_logs, tmp_path / "logs")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in [*blocks("python.md", "python"), *blocks("deployment.md", "python")]:
        exec(example, names)
    assert names["summary"].champion == "ekf"
    assert names["estimates"].height == names["test"].height
    assert names["lower"] < names["soc"] < names["upper"]
    assert names["workspace"].models()["champion"].to_list() == [True]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "toml")], ids=lambda p: p.name
)
def test_the_examples_of_settings_are_valid(page, tmp_path):
    for example in blocks(page, "toml"):
        (tmp_path / "socpipe.toml").write_text(example, encoding="utf-8")
        assert load_settings(tmp_path / "socpipe.toml") != Settings()


def test_the_notebook_goes_from_raw_logs_to_firmware_that_passes_its_test_vectors(
    tmp_path, monkeypatch, browser
):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "docs" / "walkthrough.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert all(words in shown for words in ("Fit to ship", "Trained on", "held-out"))
    assert "The firmware agrees with Python." in outputs[-1].text
    assert browser.open(tmp_path / "log.html").faults() == []
    assert all(words in browser.text for words in ("estimate", "95% interval", "Error (points)"))


def test_pandas_frames_give_what_polars_frames_give(first_run, lab_logs):
    log, model = socpipe.read(lab_logs / "drive0.bdf.csv"), socpipe.load(first_run[0])
    for frame in (log.to_pandas(), log.to_pandas().set_index("test_time_second")):
        assert model.estimate(frame).equals(model.estimate(log))
        assert socpipe.label(frame, 3.0).equals(socpipe.label(log, 3.0))
    with pytest.raises(socpipe.SocpipeError, match="polars or pandas DataFrame, not str"):
        model.estimate("drive0.bdf.csv")


def test_a_name_stays_text_in_a_notebook(first_run):
    summary = Workspace(first_run[0]).runs.last().model_copy(update={"remarks": ["<b>x</b>"]})
    assert "&lt;b&gt;x" in _ShownRun(**dict(summary))._repr_html_()


@pytest.mark.parametrize("name", socpipe.__all__)
def test_every_public_name_exists_and_is_listed(name):
    assert getattr(socpipe, name)
    assert f"`{name}" in text("python.md")


def test_importing_and_asking_for_help_load_no_heavy_library():
    program = (
        "import sys, socpipe, socpipe.cli\n"
        "socpipe.cli.app(['run', '--help'], standalone_mode=False)\n"
        "assert not {'torch', 'prefect', 'great_expectations', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_a_repair_reaches_python_as_a_warning(lab_logs, tmp_path):
    log = socpipe.read(lab_logs / "drive0.bdf.csv").drop("net_capacity_ah")
    log.with_columns(-log["current_ampere"]).write_csv(tmp_path / "reversed.csv")
    with pytest.warns(socpipe.LogWarning, match="reversed.csv"):
        assert socpipe.read(tmp_path / "reversed.csv")["current_ampere"].sum() < 0
