"""The candidates among which a cell's backtests decide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array
from socpipe.health import kernels, means
from socpipe.health.candidates import Candidate
from socpipe.health.curve import FadeCurve
from socpipe.health.recovery import SplitFade, forecast_recovery

SISTERS = "sisters"
_LEVEL, _RATE = "wandering level", "wandering rate"
_OWN = (
    # Where capacity falls for a while and then returns, a floor misleads, and this one wins.
    Candidate("line", _LEVEL, means.line, kernels.wandering_level, of_floor=False),
    Candidate("line", _RATE, means.line, kernels.wandering_rate),
    Candidate("knee", _LEVEL, means.knee, kernels.wandering_level),
    Candidate("knee", _RATE, means.knee, kernels.wandering_rate),
)


@dataclass(frozen=True)
class Ensemble:
    candidates: list[Candidate]
    sisters: list[SplitFade]

    @classmethod
    def of(cls, sisters: Sequence[FadeCurve]) -> "Ensemble":
        if not sisters:
            return cls(list(_OWN), [])
        split = [SplitFade.of(sister) for sister in sisters]
        mean = means.like_sisters([sister.floor for sister in split])
        like_them = Candidate(SISTERS, _LEVEL, mean, kernels.wandering_level)
        return cls([*_OWN, like_them], split)

    def predict_each(self, past: FadeCurve, cycles: Array) -> tuple[Array, Array]:
        """Means and variances of the capacity measured at `cycles`, a row for each candidate."""
        fade = SplitFade.of(past)
        of_sisters = [sister.recovered for sister in self.sisters]
        recovery = forecast_recovery(fade.recovered, cycles, of_sisters)
        predictions = [
            np.add(each.predict(fade.floor, cycles), recovery)
            if each.of_floor
            else each.predict(past, cycles)
            for each in self.candidates
        ]
        means_ah, variances = np.array(predictions).swapaxes(0, 1)
        return means_ah, variances
