"""Models of earlier formats open whole. Those without a circuit give the numbers that they gave.

The workspace's tests hold the others to their held-out scores.
"""

import json
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from safetensors.numpy import load_file

import socpipe
from socpipe.runtime.belief import Noise
from socpipe.runtime.card import FORMAT
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.resample import STEP_WIDTH
from socpipe.training.replay import respond
from tests.stored.outputs import KEPT_ROWS, outputs_of

ARCHIVES = sorted(Path(__file__).parent.glob("format_*.zip"))
LABELS = [
    f"{archive.stem}/{Path(name).parent}"
    for archive in ARCHIVES
    for name in zipfile.ZipFile(archive).namelist()
    if name.endswith("card.json")
]
read_log = cache(pl.read_parquet)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for path in ARCHIVES:
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder / path.stem)
    return folder


def outputs(model, folder):
    return outputs_of(spec_of(model), read_log(folder.parent / "log.parquet"))[KEPT_ROWS]


@pytest.mark.parametrize("label", LABELS)
def test_it_gives_its_numbers_or_near_them_also_once_saved_anew(stored, label, tmp_path):
    model, folder = socpipe.load(stored / label), stored / label
    found, old = outputs(model, folder), np.load(folder / "millionths.npy") / 1e6
    if model.card.kind in ("fnn", "gru", "gpr"):
        assert np.abs(found - old).max() < 1e-4
    else:
        # The log begins with a plain drive. Further on it is made to mislead.
        assert np.median(np.abs(found[:, 0] - old[:, 0])[:60]) < 0.015
    assert np.isfinite(found).all()
    model.save(tmp_path)
    assert json.loads((tmp_path / "card.json").read_text())["format"] == FORMAT
    np.testing.assert_array_equal(outputs(socpipe.load(tmp_path), folder), found)


@pytest.mark.parametrize(
    ("label", "stages"),
    [
        ("format_1/fused-gpr", ["gpr", "fused"]),
        ("format_2/fused", ["gru", "fused"]),
        ("format_2/ekf", ["fused"]),
        ("format_1/ekf-stated", ["ekf"]),
    ],
)
def test_it_keeps_its_network_and_moves_to_the_one_filter(stored, label, stages):
    assert [stage.name for stage, _ in spec_of(socpipe.load(stored / label)).stages[:-1]] == stages


@pytest.mark.parametrize("c_rate", [-1.0, -0.3, 0.0, 0.5])
def test_its_circuit_keeps_its_voltage_under_a_steady_load(stored, c_rate):
    old = load_file(stored / "format_2/fused/weights.safetensors")
    soc, celsius = old["fused.ecm.soc_axis"][18], old["fused.ecm.temperature_axis"][1]
    instant, lagging = (k**-0.7 * np.arcsinh(k * c_rate) for k in (4, 8))
    loaded = [c_rate, instant, 0, *[c_rate] * 4, *[lagging] * 4, c_rate * np.log1p(c_rate**2)]
    terms = np.r_[1, np.exp(-0.03 * (celsius - 25)) * np.array(loaded), np.sign(c_rate)]

    ecm, steps = (
        spec_of(socpipe.load(stored / "format_2/fused")).core[-1].ecm,
        np.zeros((2, STEP_WIDTH)),
    )
    steps[:, 1], steps[:, 3], steps[:, 4] = (1e5, 10), 3 * c_rate, celsius
    found_v = respond(ecm, 0.0, steps, np.full(2, soc))[0, 1]
    assert found_v == pytest.approx(old["fused.ecm.tables_v"][18, 1] @ terms, abs=0.002)


def test_a_field_that_is_newer_than_a_model_takes_its_default(stored, tmp_path):
    socpipe.load(stored / "format_2/fused").save(tmp_path)
    card = json.loads((tmp_path / "card.json").read_text())
    del card["spec"]["constants"]["fused.noise.white"]
    card["spec"]["constants"]["fused.noise.fade"] = 0.5
    (tmp_path / "card.json").write_text(json.dumps(card))
    assert spec_of(socpipe.load(tmp_path)).core[-1].noise == Noise(fade=0.5)
