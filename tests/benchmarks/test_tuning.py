"""The filter's defaults are the tuning's output, and no type is scored with what it tuned."""

import json

from benchmarks.cell_types import TYPES
from benchmarks.scoreboard import TUNED, tuned_without
from benchmarks.tune import NEUTRAL
from socpipe.runtime.belief import Noise
from socpipe.runtime.cold_start import ColdStart


def test_the_defaults_are_what_the_script_wrote():
    defaults = Noise()._asdict() | ColdStart()._asdict()
    assert json.loads(TUNED.read_text())["shipped"] == {name: defaults[name] for name in NEUTRAL}


def test_only_types_that_took_no_part_are_scored_with_the_defaults():
    shipped = json.loads(TUNED.read_text())["shipped"]
    for title, cell in TYPES.items():
        took_no_part = cell.sealed or cell.logs_own_soc or not cell.learns_from
        assert (tuned_without(cell.left_out_as) == shipped) == took_no_part, title
