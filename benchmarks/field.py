"""The filter through the faults of the field, laid over real held-out tests.

    python -m benchmarks.field [--sealed]

Each type is left out of its prior and of its tuning, as on the scoreboard. A step is sure and wrong
if the model fits, and the truth is over three points away and outside the interval.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import studies
from benchmarks.cell_types import CAMPAIGN, TYPES
from benchmarks.left_out import tuned_without
from benchmarks.scoreboard import Runs, print_row, trials
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Fused
from socpipe.runtime.chain import run_stages
from socpipe.runtime.stage import OUT_DEVIATION, OUT_MODEL_FITS, OUT_SOC
from socpipe.training import faults

REGIMES = (CAMPAIGN, studies.DATA_SHEET)


def spoiled(test: LabelledTest, random: np.random.Generator) -> Iterator[tuple[str, LabelledTest]]:
    """A passing fault begins under load, and lasts for a quarter of the test."""
    test = test.with_signals(counter_ah=None)
    volts, amperes, q = test.signals.voltage_v, test.signals.current_a, test.capacity_ah
    time_s, rows = test.signals.time_s - test.signals.time_s[0], np.arange(len(volts))
    is_loaded = (np.abs(amperes) > 0.1 * q) & (time_s > 120) & (time_s < 0.6 * time_s[-1])
    first = random.choice(np.flatnonzero(is_loaded))
    since_s = time_s - time_s[first]
    within = (since_s >= 0) & (since_s < time_s[-1] / 4)

    def reading(name: str, value: float | np.ndarray, where: np.ndarray = within) -> LabelledTest:
        return test.with_signals(**{name: np.where(where, value, getattr(test.signals, name))})

    yield "None", test
    yield "Noise of 5 mV and 0.02C", faults.with_noise(test, random)
    for title, period_s in (("minute", 60), ("7 minutes", 420), ("20 minutes", 1200)):
        yield f"A sample every {title}", faults.sampled_every(test, period_s)
    yield "The device is off", test[~within]
    yield "No voltage", reading("voltage_v", np.nan)
    yield "The voltage is stuck", reading("voltage_v", volts[first])
    yield "The voltage dips for 25 s", reading("voltage_v", 0.75 * volts, within & (since_s < 25))
    rising = np.take([0.55, 0.75, 0.9, 1], rows, mode="clip")
    yield "Three low voltages at power-up", test.with_signals(voltage_v=rising * volts)
    yield "No current", reading("current_a", np.nan)
    yield "The current reads zero", reading("current_a", 0.0)
    yield "The current is stuck", reading("current_a", amperes[first])
    yield "An offset of 0.1C", faults.with_sensor_errors(test, current_offset_c_rate=0.1)
    yield "Leads of 0.39 V at 1C", test.with_signals(voltage_v=volts + 0.39 * amperes / q)
    yield "The voltage is 10 mV high", test.with_signals(voltage_v=volts + 0.01)
    yield "The voltage is 6% high", (high := test.with_signals(voltage_v=1.06 * volts))
    yield "The same, from an unknown start", high[first:]
    yield "The voltage is 3% low", test.with_signals(voltage_v=0.97 * volts)
    kept = np.r_[rows[:first], rows[time_s > time_s[first] + time_s[-1] / 4]]
    yield "SoC jumps under load", test[kept].with_signals(time_s=time_s[: len(kept)])


def figures(fused: Fused, runs: Runs) -> np.ndarray:
    """RMSE, and the percentages of steps that are sure and wrong, and that do not fit."""
    rows = np.isfinite(runs.soc)
    outputs = run_stages((fused,), runs.steps)[rows]
    error = np.abs(outputs[:, OUT_SOC].clip(0, 1) - runs.soc[rows].clip(0, 1))
    fits = outputs[:, OUT_MODEL_FITS] > 0
    is_wrong = fits & (error > np.maximum(1.96 * outputs[:, OUT_DEVIATION], 0.03))
    return 100 * np.array([np.sqrt(np.mean(error**2)), is_wrong.mean(), 1 - fits.mean()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sealed", action="store_true", help="The types kept for last instead.")
    wants_sealed, found = parser.parse_args().sealed, defaultdict(list)
    for title, cell in TYPES.items():
        if CAMPAIGN not in cell.learns_from or cell.logs_own_soc or cell.sealed != wants_sealed:
            continue
        for study in (study for study in studies.of_type(title) if study.regime in REGIMES):
            tests, random = study.sets[studies.AS_TESTED], np.random.default_rng(0)
            (trial,) = trials([replace(study, sets={studies.AS_TESTED: tests[:1]})])
            fused, each = trial.fused(tuned_without(trial.cell_type)), defaultdict(list)
            for test in (tests[k * len(tests) // 6] for k in range(6)):
                for fault, run in spoiled(test, random):
                    each[fault].append(figures(fused, Runs.of([run], cell.sampling)))
            for fault, rows in each.items():
                found[fault, study.regime].append(np.mean(rows, axis=0))
    print_row(
        "Fault", *(f"From {regime}: RMSE | Sure and wrong, % | Flagged, %" for regime in REGIMES)
    )
    for fault in dict.fromkeys(fault for fault, _ in found):
        means = (np.mean(found[fault, regime], axis=0) for regime in REGIMES)
        print_row(fault, *(f"{rmse:.1f} | {wrong:.0f} | {out:.0f}" for rmse, wrong, out in means))


if __name__ == "__main__":
    main()
