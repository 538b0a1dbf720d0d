"""A fitted estimator as its user holds it, and its two files."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from safetensors.numpy import save

from socpipe import columns
from socpipe.arrays import Array, Mask
from socpipe.errors import LogError
from socpipe.notebook import as_polars, html_table
from socpipe.outputs import Outputs
from socpipe.runtime import extras, saved_state
from socpipe.runtime.card import CARD_FILE, FORMAT, WEIGHTS_FILE, Card
from socpipe.runtime.chain import Runtime
from socpipe.runtime.interval import Estimate as Estimate
from socpipe.runtime.spec import Spec, require_health
from socpipe.runtime.stage import FLAGS, HEALTH
from socpipe.signals import Signals

if TYPE_CHECKING:
    import pandas as pd

_RANGE_MARGIN = 0.05


class Health(NamedTuple):
    """The present capacity with its 95% interval, and resistance over the trained cell's."""

    capacity_ah: float
    capacity_lower_ah: float
    capacity_upper_ah: float
    resistance_ratio: float
    model_fits: bool
    """Whether the readings still look like a cell of the trained type."""
    voltage_missing: bool
    current_missing: bool
    """Whether it is going on without that sensor, which reads nothing or stands still."""


class Estimator:
    """Its methods are public API. The rest of socpipe uses the functions below it."""

    def __init__(self, card: Card, spec: Spec) -> None:
        self.card = card
        self._runtime = Runtime(spec.with_values({}))

    def estimate(
        self,
        log: "pl.DataFrame | pd.DataFrame",
        *,
        health: bool = False,
        gauge: bool = False,
        pack: bool = False,
        voltage_limits_v: tuple[float, float] | None = None,
    ) -> pl.DataFrame:
        """One row for each row of the log, from a cold start. The state of `step` is untouched.

        `health`, `gauge` and `pack` add the columns of `socpipe predict`'s flags. The gauge works
        between a cell's `voltage_limits_v`, by default those on the card.
        """
        frame, spec, card = as_polars(log), spec_of(self), self.card
        signals = Signals.from_frame(frame, card.cells_in_series)
        if health:
            require_health(spec, card.name)
        if gauge:
            spec = extras.with_gauge(spec, card, voltage_limits_v)
        if pack:
            voltages_v = extras.cell_voltages_v(frame)
            card = card.model_copy(update={"cells_in_series": 1})
            require_usable(card, replace(signals, voltage_v=voltages_v), name="cell_N_voltage_volt")
            found, cells = extras.run_pack(spec, card, signals, voltages_v), voltages_v.shape[1]
        else:
            require_usable(card, signals)
            found, cells = Runtime(spec).run(signals), card.cells_in_series
        table = pl.DataFrame({columns.TIME: signals.time_s} | found)
        if gauge:
            table = table.with_columns(
                pl.col("time_to_empty_second").replace(math.inf, None),
                pl.col("discharge_limit_watt", "charge_limit_watt") * cells,
            )
        if health:
            return table.with_columns(pl.col(FLAGS) > 0.5)
        return table.drop(HEALTH, strict=False)

    def step(
        self,
        voltage_v: float,
        current_a: float,
        temperature_c: float | None,
        dt_s: float,
        charge_ah: float | None = None,
    ) -> Estimate:
        """Take one sample, `dt_s` after the last. A NaN or absurd reading counts as missing.

        `charge_ah` is the net charge that a hardware counter saw enter since the last call.
        """
        charge_ah = math.nan if charge_ah is None else float(charge_ah)
        temperature_c = math.nan if temperature_c is None else float(temperature_c)
        cell_v = float(voltage_v) / self.card.cells_in_series
        return self._runtime.step(cell_v, float(current_a), temperature_c, float(dt_s), charge_ah)

    def health(self) -> Health:
        """What the steps so far have shown of the cell."""
        require_health(spec_of(self), self.card.name)
        found = self._runtime.further_outputs
        return Health._make(bool(found[k]) if k in FLAGS else found[k] for k in HEALTH)

    def reset(self) -> None:
        """Forget all history: the next `step` is a cold start."""
        for array in self._runtime.arrays.values():
            array[:] = 0

    def save_state(self) -> bytes:
        """All that `step` remembers, with a fingerprint of the model and a checksum."""
        return saved_state.save(self._runtime)

    def restore_state(self, saved: bytes) -> bool:
        """Go on from `save_state`. A torn state, or another model's, is refused: a cold start."""
        self.reset()
        return saved_state.restore(self._runtime, saved)

    def inherit_capacity(self, saved: bytes) -> bool:
        """Start cold, from the capacity in a state that any model saved, in Python or in C.

        False if that state is torn or holds no plausible capacity, or if this model learns none.
        """
        self.reset()
        return saved_state.inherit_capacity(self._runtime, saved)

    def save(self, folder: Path | str, force: bool = False) -> None:
        """Replaces the files of an earlier `save`, and others only with `force`."""
        spec, tables = spec_of(self).stored()
        card = self.card.model_dump(mode="json") | {"format": FORMAT, "spec": spec.model_dump()}
        files: dict[str, str | bytes] = {WEIGHTS_FILE: save(tables)}
        files[CARD_FILE] = json.dumps(card, indent=2)
        Outputs("`Estimator.save`", force).write(Path(folder), files)

    def __repr__(self) -> str:
        return f"<Estimator {self.card.name}: {self.card.summary}>"

    def _repr_html_(self) -> str:
        card, valid = self.card, self.card.valid_range
        ranges = {"V": valid.voltage_v, "A": valid.current_a, "°C": valid.temperature_c}
        trained_on = (f"{r[0]:.3g} to {r[1]:.3g} {unit}" for unit, r in ranges.items() if r)
        return html_table(
            [
                ("Estimator", f"{card.name}: {card.summary}"),
                ("Capacity", f"{card.capacity_ah:g} Ah"),
                ("Trained on", ", ".join(trained_on)),
            ]
        )


def spec_of(estimator: Estimator) -> Spec:
    return estimator._runtime.spec


def require_usable(
    card: Card, signals: Signals, log: str = "", name: str = columns.VOLTAGE
) -> None:
    """A model is not run on another number of cells, nor blind to an input.

    `log` is the name of a file. Without one, the remedies are those for a table in Python,
    whose voltage stands in the column `name`.
    """
    valid, cells = card.valid_range, card.cells_in_series
    read_v = signals.voltage_v[np.isfinite(signals.voltage_v)]
    if not len(read_v):
        return
    typical_v = float(np.median(read_v))
    is_too_low = (cells > 1 or name != columns.VOLTAGE) and typical_v < 0.6 * valid.voltage_v[0]
    if typical_v > 1.4 * valid.voltage_v[1] or is_too_low:
        by_flag = "Give the number of cells in this log with --cells-in-series."
        raise LogError(
            f"{log or 'The log'}: its {typical_v * cells:.4g} V cannot be the voltage of "
            f"{f'{cells} cells' if cells > 1 else 'one cell'} like those that trained the model "
            f"({valid.voltage_v[0]:.3g} to {valid.voltage_v[1]:.3g} V). "
            + (by_flag if log else f"Scale {name} to that number of cells, in volts.")
        )
    if valid.needs_temperature and not signals.has_temperature:
        in_file = "State it in socpipe.toml, as in ambient_temperature_celsius = 25."
        raise LogError(
            f"{log or 'The log'} has no temperature, and {card.name} needs one. "
            + (in_file if log else f"Add it as the column {columns.AMBIENT_TEMPERATURE}.")
        )


def estimate_signals(estimator: Estimator, signals: Signals) -> tuple[Array, Array, Array]:
    """SoC and its lower and upper bound for each row, from a cold start."""
    found = Runtime(spec_of(estimator)).run(signals)
    return found["soc"], found["soc_lower"], found["soc_upper"]


def outside_training_range(estimator: Estimator, signals: Signals) -> Mask:
    """(3, rows): whether voltage, current and temperature lie clearly outside training's."""
    values = np.array([signals.voltage_v, signals.current_a, signals.temperature_c])
    lowest, highest, extent = spec_of(estimator).interval.ranges.T[:, :, None]
    margin = _RANGE_MARGIN * extent
    outside: Mask = (values < lowest - margin) | (values > highest + margin)
    if estimator.card.valid_range.needs_temperature:
        outside[2] |= np.isnan(signals.temperature_c)
    return outside
