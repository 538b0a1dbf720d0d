"""Models that the release of format 1 saved give its numbers, for good."""

import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import socpipe
from socpipe.features import Signals
from socpipe.model.estimator import spec_of
from socpipe.model.runtime import Runtime

ARCHIVE = Path(__file__).with_name("format_1.zip")
LABELS = sorted({Path(name).parent.name for name in zipfile.ZipFile(ARCHIVE).namelist()} - {""})
KEPT_ROWS = slice(None, None, 7)
TOLERANCE = 1e-4


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format_1")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
    return folder


def largest_difference(spec, folder):
    found = Runtime(spec).run(Signals.from_frame(pl.read_parquet(folder.parent / "log.parquet")))
    estimates = np.column_stack([found["soc"], found["soc_lower"], found["soc_upper"]])
    return np.abs(estimates[KEPT_ROWS] - np.load(folder / "millionths.npy") / 1e6).max()


@pytest.mark.parametrize("label", LABELS)
def test_it_gives_the_released_numbers_also_once_saved_anew(released, label, tmp_path):
    upgraded = socpipe.load(released / label)
    assert largest_difference(spec_of(upgraded), released / label) < TOLERANCE
    upgraded.save(tmp_path)
    assert json.loads((tmp_path / "card.json").read_text())["format"] == 2
    assert largest_difference(spec_of(socpipe.load(tmp_path)), released / label) < TOLERANCE


def mutations(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value - 1 if value < 10 else value // 2]
    # The last two are for floors and limits, which a small change need not bring into play.
    return [np.multiply(value, by).tolist() for by in (1.25, 0.8, 0.01, 1e5)] if value else [0.1]


def test_a_change_to_any_constant_of_the_runtime_is_caught(released):
    """Each constant is changed in turn, in the models that have it, until one is off."""
    caught = {}
    for label in sorted(LABELS, key=lambda label: label.startswith(("pf", "gpr"))):
        spec = spec_of(socpipe.load(released / label))
        for name, value in spec.stored()[0].constants.items():
            constant = ".".join(name.split(".")[-2:])
            caught[constant] = caught.get(constant) or any(
                not largest_difference(spec.with_values({name: other}), released / label)
                < TOLERANCE
                for other in mutations(value)
            )
    assert {constant for constant in caught if not caught[constant]} == set()
