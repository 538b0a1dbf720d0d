"""socpipe as it would ship had a cell type never been seen: its priors, and its filter's tuning."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

from benchmarks import priors
from socpipe.runtime.belief import Fused, Noise
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.coulomb import Coulomb
from socpipe.runtime.textbook import Tuning

TUNED = Path(__file__).with_name("tuned.json")
_priors_without = cache(priors.fitted)


def tuned_without(cell_type: str) -> dict[str, float]:
    """A type that is in no fold took no part in the shipped constants."""
    tuned = json.loads(TUNED.read_text())
    folds = (fold["constants"] for fold in tuned["folds"] if cell_type in fold["without"])
    return next(folds, tuned["shipped"])


@contextmanager
def left_out(cell_type: str, constants: dict[str, float] | None = None) -> Iterator[None]:
    """Whatever is fitted or migrated within this starts from defaults that lack the type."""
    fitted = _priors_without(cell_type)
    with (
        tuned_as(constants or tuned_without(cell_type)),
        patch("socpipe.cell.priors.shipped", lambda: fitted),
    ):
        yield


@contextmanager
def tuned_as(constants: dict[str, float]) -> Iterator[None]:
    constants = constants | {
        name: kind(**{field: constants[field] for field in kind._fields if field in constants})
        for name, kind in (("noise", Noise), ("start", ColdStart))
    }
    with ExitStack() as stack:
        for kind in (Noise, ColdStart, Fused, Coulomb, Tuning):
            new = {name: constants.get(name, one) for name, one in kind._field_defaults.items()}
            stack.enter_context(patch.dict(kind._field_defaults, new))
            stack.enter_context(patch.object(kind.__new__, "__defaults__", tuple(new.values())))
        yield
