"""A fitted estimator: a whole log at once, or one sample at a time, to the same numbers."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from socpipe import columns
from socpipe.arrays import Array
from socpipe.errors import SocpipeError
from socpipe.features import Signals
from socpipe.features.resample import (
    STATE_WIDTH,
    SUM_I,
    Sampling,
    resample,
    take_sample,
)
from socpipe.model.card import FORMAT, Card
from socpipe.model.interval import HalfWidths, Interval, range_table
from socpipe.model.kinds import new_core
from socpipe.model.seam import Weights, run_core

_CARD_FILE = "card.json"
_WEIGHTS_FILE = "weights.safetensors"
# What can be said before the first usable sample.
_UNKNOWN_SOC, _UNKNOWN_HALF_WIDTH = 0.5, 0.5
_RANGE_MARGIN = 0.05


class Estimate(NamedTuple):
    """SoC and its 95% interval, as fractions."""

    soc: float
    soc_lower: float
    soc_upper: float


class Estimator:
    """Between two steps of its core, the estimate follows the counted charge."""

    def __init__(self, card: Card, weights: Weights) -> None:
        self.card = card
        self._weights = weights
        self._sampling = Sampling(*weights["sampling"].tolist())
        self._interval = Interval(*weights["interval"].tolist())
        self._ranges = range_table(card.valid_range)
        self._soc_per_ampere_second = 1 / (3600 * card.capacity_ah)
        self.reset()

    def estimate(self, log: pl.DataFrame) -> pl.DataFrame:
        """One row for each row of the log, from a cold start. The state of `step` is untouched."""
        signals = Signals.from_frame(log)
        soc, lower, upper = self._estimate(signals)
        names = (columns.TIME, columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)
        return pl.DataFrame(dict(zip(names, (signals.time_s, soc, lower, upper), strict=True)))

    def step(
        self, voltage_v: float, current_a: float, temperature_c: float | None, dt_s: float
    ) -> Estimate:
        """Take one sample, `dt_s` after the last. A NaN or absurd reading counts as dropped."""
        completed = take_sample(
            self._sampling_array,
            self._resampler,
            self._steps,
            float(dt_s),
            float(voltage_v),
            float(current_a),
            math.nan if temperature_c is None else float(temperature_c),
        )
        for position in range(completed):
            step = self._steps[position]
            self._soc, deviation = self._core.advance(step)
            self._half_width = self._half_widths.advance(step, self._soc, deviation)
        soc = self._soc + self._resampler.item(SUM_I) * self._soc_per_ampere_second
        lowest = self._interval.lowest_soc
        soc = min(max(soc, lowest), 1.0)
        return Estimate(soc, max(soc - self._half_width, lowest), min(soc + self._half_width, 1.0))

    def reset(self) -> None:
        """Forget all history: the next `step` is a cold start."""
        self._core = new_core(self.card.kind, self._weights)
        self._half_widths = HalfWidths(self._interval, self._ranges, self.card.capacity_ah)
        self._sampling_array = np.array(self._sampling)
        self._resampler = np.zeros(STATE_WIDTH)
        self._steps = self._sampling.step_buffer()
        self._soc, self._half_width = _UNKNOWN_SOC, _UNKNOWN_HALF_WIDTH

    def save(self, folder: Path | str) -> None:
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        arrays = {name: np.array(value, order="C") for name, value in self._weights.items()}
        save_file(arrays, folder / _WEIGHTS_FILE)
        (folder / _CARD_FILE).write_text(self.card.model_dump_json(indent=2), encoding="utf-8")

    def _estimate(self, signals: Signals) -> tuple[Array, Array, Array]:
        resampled = resample(signals, self._sampling)
        soc, deviation = run_core(new_core(self.card.kind, self._weights), resampled.steps)
        half_widths = HalfWidths(self._interval, self._ranges, self.card.capacity_ah)
        widths, lowest = half_widths.run(resampled.steps, soc, deviation), self._interval.lowest_soc
        # A row before the first usable sample has step -1, and so takes the appended value.
        soc = np.append(soc, _UNKNOWN_SOC)[resampled.step_of_row]
        soc += resampled.charge_since_step_as * self._soc_per_ampere_second
        soc = soc.clip(lowest, 1)
        widths = np.append(widths, _UNKNOWN_HALF_WIDTH)[resampled.step_of_row]
        return soc, np.maximum(soc - widths, lowest), np.minimum(soc + widths, 1)

    def _outside(self, signals: Signals) -> NDArray[np.bool_]:
        """(3, rows): whether voltage, current and temperature lie clearly outside training's."""
        values = np.array([signals.voltage_v, signals.current_a, signals.temperature_c])
        lowest, highest, extent = self._ranges.T[:, :, None]
        margin = _RANGE_MARGIN * extent
        outside: NDArray[np.bool_] = (values < lowest - margin) | (values > highest + margin)
        if self.card.valid_range.temperature_c is not None:
            outside[2] |= np.isnan(signals.temperature_c)
        return outside


class _Format(BaseModel):
    format: int


def is_model_folder(folder: Path | str) -> bool:
    return (Path(folder) / _CARD_FILE).is_file()


def load_estimator(folder: Path | str) -> Estimator:
    folder = Path(folder)
    try:
        stored = (folder / _CARD_FILE).read_bytes()
        if (found := _Format.model_validate_json(stored).format) > FORMAT:
            raise SocpipeError(
                f"{folder}: this model has format {found}, and this socpipe reads up to "
                f"{FORMAT}. Upgrade socpipe."
            )
        return Estimator(Card.model_validate_json(stored), load_file(folder / _WEIGHTS_FILE))
    except (OSError, KeyError, ValidationError, SafetensorError) as error:
        raise SocpipeError(
            f"{folder}: not a whole model ({type(error).__name__}: {error}). "
            f"It needs {_CARD_FILE} and {_WEIGHTS_FILE} as they were saved; restore or retrain it."
        ) from None
