"""The gauge and the pack. Both are built on request from a model's ECM, and neither is stored."""

from dataclasses import replace

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.errors import LogError, SocpipeError, UsageError
from socpipe.runtime import pack
from socpipe.runtime.card import Card
from socpipe.runtime.chain import run_stages
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.gauge import GAUGE, Gauge
from socpipe.runtime.interval import Estimate
from socpipe.runtime.resample import RESAMPLER_WIDTH, resample
from socpipe.runtime.spec import Spec
from socpipe.runtime.stage import OUTPUTS
from socpipe.signals import Signals

_NEAR_CUT_OFF_V, _SAME_CHAMBER_C = 0.15, 5.0


def with_gauge(spec: Spec, card: Card, limits_v: tuple[float, float] | None = None) -> Spec:
    cut_off_v, highest_v = limits_v or card.limits_v
    lowest_a, highest_a = card.valid_range.current_a
    if not cut_off_v < highest_v:
        raise UsageError(
            f"The cut-off, {cut_off_v:g} V, must lie below the limit, {highest_v:g} V."
        )
    least_a = card.capacity_ah / 2
    ecm = _ecm_of(spec, card, "gauge")
    gauge = Gauge(
        ecm,
        cut_off_v=float(cut_off_v),
        highest_v=float(highest_v),
        most_discharge_a=max(-lowest_a, least_a),
        most_charge_a=max(highest_a, least_a),
        tracks_health=spec.tracks_health,
        knee_soc=_knee_soc(card, cut_off_v, ecm.temperature_axis),
    )
    return replace(spec, after=(*spec.after, gauge))


def _knee_soc(card: Card, cut_off_v: float, temperatures_c: Array) -> Array:
    """The lowest SoC at each temperature, of the training tests that came near the cut-off."""
    near = [p for p in card.deepest_points if p.lowest_voltage_v < cut_off_v + _NEAR_CUT_OFF_V]
    if not near:
        return np.zeros(len(temperatures_c))
    at_c, soc = np.array(sorted((point.temperature_c or 0.0, point.soc) for point in near)).T
    lowest = [soc[np.abs(at_c - one_c) <= _SAME_CHAMBER_C].min() for one_c in at_c]
    return np.asarray(np.interp(temperatures_c, at_c, lowest))


def pack_of(spec: Spec, card: Card, cells: int) -> pack.Pack:
    ecm = _ecm_of(spec, card, "pack")
    return pack.Pack(ecm, spec.sampling, spec.interval, cells, spec.tracks_health)


def cell_voltages_v(log: pl.DataFrame) -> Array:
    """(rows, cells)"""
    if len(names := columns.cell_voltages(log.columns)) < 2:
        raise LogError(
            f"A pack needs each cell's voltage, in the columns {columns.cell_voltage(1)}, "
            f"{columns.cell_voltage(2)} and so on. With only their sum, give --cells-in-series."
        )
    return log.select(pl.col(names).cast(pl.Float64)).to_numpy(order="c", writable=True)


def run_pack(spec: Spec, card: Card, signals: Signals, voltages_v: Array) -> dict[str, Array]:
    """The pack's estimate and any gauge, the mean cell's health, and `cell_N_soc`."""
    cells = pack_of(spec, card, voltages_v.shape[1])
    means_v = pack.mean_voltages(cells, pack.new_state(cells), voltages_v)
    resampled = resample(replace(signals, voltage_v=means_v), spec.sampling)
    outputs = np.pad(run_stages((*spec.core, spec.interval), resampled.steps), ((1, 0), (0, 0)))
    dt_s = np.diff(signals.time_s, prepend=signals.time_s[:1])
    samples = np.column_stack([signals.current_a, signals.temperature_c, dt_s])
    state, resampler = pack.new_state(cells), np.zeros(RESAMPLER_WIDTH)
    gauged = next(((gauge, GAUGE.new_state(gauge)) for gauge in spec.after), None)
    table = pack.run(cells, state, resampler, samples, voltages_v, outputs, gauged)
    soc, lower, upper, displayed, *each = table.T
    return {
        **Estimate(soc, lower, upper)._asdict(),
        **{k: outputs[resampled.step_of_row + 1, OUTPUTS.index(k)] for k in spec.further_outputs},
        **({"displayed_soc": displayed} if gauged else {}),
        **{f"cell_{number}_soc": own for number, own in enumerate(each, start=1)},
    }


def _ecm_of(spec: Spec, card: Card, purpose: str) -> Ecm:
    ecm: Ecm | None = getattr(spec.core[-1], "ecm", None)
    if ecm is None:
        raise SocpipeError(
            f"The {purpose} needs an equivalent-circuit model, and {card.name} has none. "
            "Use --model fused, or ekf."
        )
    return ecm
