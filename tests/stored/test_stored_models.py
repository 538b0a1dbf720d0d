"""A stored model gives the numbers that it gave when it was saved, for good."""

import json
import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import socpipe
from socpipe.runtime.estimator import spec_of
from tests.stored.outputs import KEPT_ROWS, outputs_of

ARCHIVES = sorted(Path(__file__).parent.glob("format_*.zip"))
LABELS = [
    f"{archive.stem}/{Path(name).parent}"
    for archive in ARCHIVES
    for name in zipfile.ZipFile(archive).namelist()
    if name.endswith("card.json")
]
TOLERANCE = 1e-4
# In these logs, other signs of a misfit always come first.
NOT_REACHED = {"fused.misfit.residual", "fused.misfit.less_resistance"}
read_log = cache(pl.read_parquet)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for path in ARCHIVES:
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder / path.stem)
    return folder


def gives_its_numbers(spec, folder):
    found = outputs_of(spec, read_log(folder.parent / "log.parquet"))[KEPT_ROWS]
    return np.abs(found - np.load(folder / "millionths.npy") / 1e6).max() < TOLERANCE


@pytest.mark.parametrize("label", LABELS)
def test_it_gives_its_numbers_also_once_saved_anew(stored, label, tmp_path):
    model = socpipe.load(stored / label)
    assert gives_its_numbers(spec_of(model), stored / label)
    model.save(tmp_path)
    assert json.loads((tmp_path / "card.json").read_text())["format"] == 2
    assert gives_its_numbers(spec_of(socpipe.load(tmp_path)), stored / label)


def mutations(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value - 1 if value < 10 else value // 2]
    # The last two are for floors and limits, which a small change need not bring into play.
    return [np.multiply(value, by).tolist() for by in (1.25, 0.8, 0.01, 1e5)] if value else [0.1]


def test_a_change_to_a_constant_of_the_runtime_is_caught(stored):
    """Each constant is changed in turn, in the models that have it, until one is off."""
    caught = {}
    # Format 1 leaves some constants without effect, and two kinds are slow to run.
    for label in sorted(LABELS, key=lambda k: ("2/ekf" not in k, "/pf" in k or "/gpr" in k)):
        spec = spec_of(socpipe.load(stored / label))
        for name, value in spec.stored()[0].constants.items():
            # These parts are the same code in every stage that has them.
            constant = re.sub(r"^\w+\.(?=ecm|inputs|tuning|head)", "", name)
            caught[constant] = caught.get(constant) or any(
                not gives_its_numbers(spec.with_values({name: other}), stored / label)
                for other in mutations(value)
            )
    assert {constant for constant in caught if not caught[constant]} <= NOT_REACHED
