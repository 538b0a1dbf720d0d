"""The gauge on real logs, and the pack on a simulated one and on a Leaf module.

    python -m benchmarks.gauge [gauge] [pack]

Models are fitted to drive cycles alone, so constant loads and pulses are new to them. "Empty" is
the first sample at the cut-off voltage; a log that never gets there is not scored.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import datasets
from benchmarks.datasets import as_test, label_log
from benchmarks.left_out import left_out
from socpipe import columns
from socpipe.history import TrainingData
from socpipe.logs import read_log
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.extras import with_gauge
from socpipe.runtime.gauge import BIAS_V, PULSE_RATIO, after_pulse_v
from socpipe.runtime.spec import Spec
from socpipe.settings import LogFacts, Settings
from socpipe.signals import Signals
from socpipe.simulation import SimulatedCell, simulate
from socpipe.simulation.cell import Branch, respond
from socpipe.training.fitting import fit_estimator

NEAR_CUT_OFF_V = 0.012
LEAF_AH = 30.5
SETTINGS = Settings(effort=0.25)


class Campaign(NamedTuple):
    cell: datasets.Cell
    limits_v: tuple[float, float]
    held_out: tuple[str, ...]
    constant: str = ""
    pulses: str = ""
    mixed: tuple[str, ...] = ()
    """Training tests whose load changes at random, so that its past says little."""


CAMPAIGNS = {
    "LG HG2": Campaign(
        datasets.LG_HG2, (2.8, 4.2), ("*UDDS*", "*US06*"), "lg_hg2/between_drives/[0-9]*/*C.csv"
    ),
    "Panasonic": Campaign(
        datasets.PANASONIC,
        (2.5, 4.2),
        ("*US06*", "*HWFET*", "*HWFT*", "*LA92*", "*UDDS*"),
        "panasonic_18650pf/between_drives/*/*Dis1C_[12].mat",
        "panasonic_18650pf/between_drives/*/*HPPC*",
        ("*Cycle*",),
    ),
    "CALCE 20R": Campaign(datasets.CALCE_20R, (2.5, 4.2), ("*FUDS*",)),
}


def logs(glob: str) -> Iterator[tuple[str, Signals]]:
    for path in sorted(datasets.DATA.glob(glob)) if glob else ():
        yield f"{path.parent.name}/{path.name}", Signals.from_frame(read_log(path).frame)


def discharge_errors(spec: Spec, signals: Signals, cut_off_v: float) -> tuple[float, float] | None:
    """The relative error of the time to empty from half-way, and the level shown at the cut-off."""
    time_s, is_empty = signals.time_s, signals.voltage_v <= cut_off_v + NEAR_CUT_OFF_V
    first, last = (signals.current_a < -0.05).argmax(), is_empty.argmax()
    if not is_empty.any() or time_s[last] - time_s[first] < 600:
        return None
    found = Runtime(spec).run(signals)
    half = np.searchsorted(time_s, (time_s[first] + time_s[last]) / 2)
    error = found["time_to_empty_second"][half] / (time_s[last] - time_s[half]) - 1
    return float(error), float(found["displayed_soc"][last])


def foretell_v(runtime: Runtime, temperature_c: float, current_a: float) -> float:
    """At the end of a pulse that begins now. The power limits solve this for the current."""
    gauge, memory = runtime.spec.after[-1], runtime.arrays["gauge.memory"]
    known_a = min(max(current_a, -gauge.most_discharge_a), gauge.most_charge_a)
    resting_v, loaded_v = (
        after_pulse_v(gauge, runtime.arrays["gauge.circuit"], temperature_c, pulse_a)
        for pulse_a in (0.0, known_a)
    )
    moved_v = (loaded_v - resting_v) * current_a / known_a
    return float(resting_v + memory[BIAS_V] + memory[PULSE_RATIO] * moved_v)


def pulse_errors_v(spec: Spec, signals: Signals) -> Iterator[tuple[float, float]]:
    """Each whole 10 s pulse's current, and the error of the voltage foretold before it began."""
    runtime, done, time_s = Runtime(spec), 0, signals.time_s
    edges = np.flatnonzero(np.diff(np.abs(signals.current_a) > 0.5))
    for before, end in zip(edges[::2], edges[1::2], strict=False):
        if 9.5 < time_s[end] - time_s[before + 1] < 10.5:
            runtime.run(signals[done : before + 1], time_s[done] - time_s[max(done - 1, 0)])
            done, current_a = before + 1, float(np.median(signals.current_a[before + 1 : end]))
            foretold_v = foretell_v(runtime, signals.temperature_c[before], current_a)
            yield current_a, foretold_v - signals.voltage_v[end]


def score_gauge(name: str, campaign: Campaign, model: Estimator) -> None:
    spec, groups = with_gauge(spec_of(model), model.card, campaign.limits_v), defaultdict(list)
    drives = datasets.load(campaign.cell, *campaign.held_out, profile_only=True)
    cases = [("drive cycles", t.signals) for t in drives if t.temperature_c >= 0]
    mixed = datasets.load(campaign.cell, *campaign.mixed) if campaign.mixed else ()
    cases += [("random mixes", t.signals) for t in mixed if t.temperature_c >= 0]
    cases += [("constant loads", signals) for _, signals in logs(campaign.constant)]
    for group, signals in cases:
        if errors := discharge_errors(spec, signals, campaign.limits_v[0]):
            groups[group].append(errors)
    for group, found in groups.items():
        error, shown = np.abs(found).T
        print(
            f"| {name}, {len(found)} {group} | {error.mean():.1%} | {error.max():.1%} "
            f"| {shown.mean():.1%} | {shown.max():.1%} |"
        )
    for log_name, signals in logs(campaign.pulses):
        current_a, error_v = np.array(list(pulse_errors_v(spec, signals))).T
        for most_a in (2.1 * model.card.capacity_ah, -current_a.min()):
            some_v = error_v[current_a >= -most_a]
            print(
                f"{name}, {len(some_v)} pulses up to {most_a:.0f} A at {log_name.split('/')[0]}: "
                f"{1000 * np.sqrt(np.mean(some_v**2)):.0f} mV RMS"
            )


def simulated_pack(
    cells: int, profile: str, ambient_c: float, seed: int
) -> tuple[pl.DataFrame, np.ndarray]:
    """A log of cells whose charge, capacity and resistance spread by ±5%, and their true SoC."""
    random, usual = np.random.default_rng(seed), SimulatedCell()
    demand_a = simulate(profile, ambient_c, seed=seed)[columns.CURRENT].to_numpy()
    demand_a = demand_a[np.cumsum(demand_a) > -0.72 * 3600 * usual.capacity_ah]
    responses = []
    for charge, capacity, resistance in 1 + random.uniform(-0.05, 0.05, (cells, 3)):
        cell = replace(
            usual,
            capacity_ah=capacity * usual.capacity_ah,
            series_resistance_ohm=resistance * usual.series_resistance_ohm,
            branches=tuple(
                Branch(resistance * b.resistance_ohm, b.time_constant_s) for b in usual.branches
            ),
            voltage_max_v=9.0,  # One current flows through all of them.
        )
        responses.append(respond(cell, demand_a, 1.0, ambient_c, start_soc=charge - 0.1))
    # Each channel has an offset of its own, and noise.
    voltages_v = np.column_stack([response.voltage_v for response in responses])
    voltages_v += random.normal(0, 0.001, cells) + random.normal(0, 0.001, voltages_v.shape)
    log = {
        columns.TIME: np.arange(len(demand_a), dtype=float),
        columns.VOLTAGE: voltages_v.sum(axis=1),
        columns.CURRENT: demand_a,
        columns.SURFACE_TEMPERATURE: responses[0].temperature_c,
        **{columns.cell_voltage(k + 1): voltages_v[:, k] for k in range(cells)},
    }
    return pl.DataFrame(log), np.column_stack([response.soc for response in responses])


def score_simulated_pack(settings: Settings) -> None:
    tests = [
        as_test(profile, simulate(profile, celsius, seed=celsius + k), 3.0, celsius)
        for celsius in (5, 15, 25, 35)
        for k, profile in enumerate(("urban", "aggressive", "mixed"))
    ]
    model = fit_estimator("fused", TrainingData(tests[:5] + tests[6:], tests[5:6], 3.0), settings)
    for profile, celsius in (("urban", 25), ("mixed", 10), ("aggressive", 30)):
        log, true_soc = simulated_pack(96, profile, celsius, seed=77)
        error = 100 * np.abs(
            model.estimate(log, pack=True).select("^cell_.*$").to_numpy() - true_soc
        )
        worst_rmse = np.sqrt((error**2).mean(axis=0)).max()
        print(
            f"96 cells, {profile} at {celsius} °C: worst cell's RMSE {worst_rmse:.2f} points; "
            f"the largest error is {error.max():.2f}, and {error[120:].max():.2f} after two minutes"
        )


def score_leaf_module(settings: Settings) -> None:
    """Six pairs of the Leaf's cells in series, by a model of one such cell.

    No cell's true SoC is logged. But a cell that ends at a voltage which the weakest one passed
    earlier has about the charge left that has flowed since.
    """
    facts, cell = LogFacts(ambient_temperature_celsius=25), Settings(capacity_ah=LEAF_AH)
    tests = [
        as_test(path.name, label_log(read_log(path, facts).frame, cell), LEAF_AH)
        for glob in ("cell-discharge-*", "*hppc-25c*")
        for path in sorted(datasets.located("nissan_leaf").glob(glob))
    ]
    model = fit_estimator("fused", TrainingData.with_validation_blocks(tests, LEAF_AH), settings)
    for path in sorted(datasets.located("nissan_leaf").glob("module*")):
        log = read_log(path).frame.with_columns(pl.col(columns.CURRENT, columns.NET_CAPACITY) / 2)
        voltages_v = log.select(columns.cell_voltages(log.columns)).to_numpy()
        weakest, end = voltages_v.min(axis=0).argmin(), voltages_v.min(axis=1).argmin()
        passed = (voltages_v[:, [weakest]] <= voltages_v[end]).argmax(axis=0)
        counted = 100 * log[columns.NET_CAPACITY].to_numpy() / LEAF_AH
        found = model.estimate(log, pack=True)
        soc = 100 * found.select("^cell_.*$").to_numpy()[end]
        print(
            f"{path.name}: the pack ends at {found['soc'][int(end)]:.1%}. Points above the weakest "
            f"cell: {(soc - soc[weakest]).round(1)}, "
            f"by voltage {(counted[passed] - counted[end]).round(1)}"
        )


def main() -> None:
    parts = sys.argv[1:] or ["gauge", "pack"]
    if "gauge" in parts:
        print("| Logs | Time to empty: mean error | Worst | Shown at cut-off: mean | Worst |")
        print("|---|---|---|---|---|")
        for name, campaign in CAMPAIGNS.items():
            data, _ = datasets.split(datasets.load(campaign.cell), *campaign.held_out)
            with left_out(campaign.cell.cell_type):
                score_gauge(name, campaign, fit_estimator("fused", data, SETTINGS))
    if "pack" in parts:
        score_simulated_pack(SETTINGS)
        with left_out("nissan_leaf"):
            score_leaf_module(SETTINGS)


if __name__ == "__main__":
    main()
