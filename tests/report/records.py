"""Run records of any size, with figures that a test can work out by hand."""

from datetime import UTC, datetime, timedelta

import numpy as np

from socpipe.evaluation import record, results
from socpipe.notes import Note
from socpipe.runtime.card import Card, Progress, ValidRange

NOW = datetime(2025, 4, 1, 12, tzinfo=UTC)
HOSTILE = "<img src=x onerror=alert(1)> | **b** [a](http://x.invalid) `c` &amp; _d_ {{7*7}}.csv"
TEMPERATURES_C = (-10, 10, 25, 40)


def metrics(rmse_pct, coverage=0.95):
    return results.Metrics(
        rmse_pct=rmse_pct,
        mae_pct=0.8 * rmse_pct,
        max_error_pct=3 * rmse_pct,
        r2=0.999,
        nrmse_pct=rmse_pct,
        mape_pct=None,
        coverage=coverage,
        interval_width_pct=4 * rmse_pct,
    )


def trace(rmse_pct, seed, rows=400):
    reference = np.linspace(1, 0.1, rows)
    soc = reference + np.random.default_rng(seed).normal(0, rmse_pct / 100, rows)
    return results.Trace(
        time_s=np.linspace(0, 7200, rows).tolist(),
        reference_soc=reference.tolist(),
        soc=soc.tolist(),
        soc_lower=(soc - rmse_pct / 50).tolist(),
        soc_upper=(soc + rmse_pct / 50).tolist(),
    )


def evaluation(rmse_pct, names=(), coverage=0.95):
    """The last test, the lowest SoC band and the later start are the worst: 2, 3 and 5 times."""
    tests = [
        results.ScoredTest(
            name=name,
            temperature_c=TEMPERATURES_C[index % 4],
            metrics=metrics(rmse_pct * 2 * (index + 1) / len(names)),
            outside_training_range=0,
            trace=trace(rmse_pct, index),
            load="varying loads",
        )
        for index, name in enumerate(names)
    ]
    return results.Evaluation(
        overall=metrics(rmse_pct, coverage),
        tests=tests,
        by_temperature=[
            results.TemperatureScore(temperature_c=t.temperature_c, tests=1, metrics=t.metrics)
            for t in tests[:4]
        ],
        by_soc=[
            results.SocBandScore(soc_from=0, soc_to=0.5, rmse_pct=3 * rmse_pct),
            results.SocBandScore(soc_from=0.5, soc_to=1, rmse_pct=rmse_pct),
        ],
        calibration=[results.CalibrationPoint(nominal=p, observed=p) for p in (0.5, 0.95)],
        stress=[
            results.StressScore(case=case, family="unknown start", metrics=metrics(by * rmse_pct))
            for case, by in (("start at 90%", 1), ("start at 30%", 5))
        ],
    )


def model(name, rmse_pct, tests, validation_pct=None, coverage=0.95):
    card = Card(
        name=name,
        kind=name,
        summary=f"a small {name}",
        capacity_ah=3,
        valid_range=ValidRange(voltage_v=(2.5, 4.2), current_a=(-9, 4), temperature_c=(-10, 44)),
        settings={},
        seed=0,
        device="cpu",
        fit_seconds=30,
        libraries={},
        learning_curve=[
            Progress(seconds=s, done=s / 30, training_loss=1 / s, validation_rmse_pct=1 + 9 / s)
            for s in range(1, 31)
        ],
        input_importance={"voltage": 0.7, "current": 0.3},
    )
    return record.ModelEntry(
        model_id=f"{name}-0123abcd",
        card=card,
        validation=evaluation(validation_pct or rmse_pct),
        held_out=evaluation(rmse_pct, tests, coverage),
    )


def run_record(tests=("udds.csv", "us06.csv"), models=("fused", "gru"), **changes):
    """The first model is champion with an RMSE of 0.5; each next one is 0.5 worse."""
    held = record.ContractOutcome(
        suite="read_log", expectation="voltage window", severity="error", passed=True
    )
    broken = held.model_copy(update={"passed": False, "detail": "12 rows"})
    repair = Note("repair", "The current's sign was reversed.")
    logs = [
        *(record.LogEntry(name=name, role="held-out", contracts=[held]) for name in tests),
        record.LogEntry(
            name="mixed.csv",
            role="training",
            duration_s=7200,
            start_unix_s=1.7e9,
            notes=[repair],
            contracts=[held],
        ),
        record.LogEntry(name="bad.csv", role="quarantined", reason="0 V", contracts=[broken]),
    ]
    drift = [
        record.DriftEntry(
            scored_at=NOW - timedelta(days=day),
            test=name,
            model_id="gru-99",
            rmse_pct=1 + day,
            coverage=0.9,
            outside_training_range=0,
            drifted=day == 1,
        )
        for day, name in enumerate(tests)
    ]
    fields = {
        "run_id": "run-1",
        "finished_at": NOW,
        "capacity_ah": 3,
        "logs": logs,
        "models": [model(name, 0.5 * rank, tests) for rank, name in enumerate(models, 1)],
        "gate": record.GateDecision(
            promoted=True,
            champion="fused",
            champion_id="fused-0123abcd",
            reasons=["It beats the champion by 0.3 points."],
        ),
        "drift": drift,
        "training_conditions": [
            results.Condition(
                phase="driving", soc_band=9, temperature_c=25, c_rate_band=3, duration_s=7200
            ),
            results.Condition(
                phase="resting", soc_band=1, temperature_c=15, c_rate_band=7, duration_s=1800
            ),
        ],
    }
    return record.RunRecord(**fields | changes)


def hostile_record():
    """Markup in every string that a log or its name can reach."""
    gate = run_record().gate.model_copy(update={"reasons": [HOSTILE]})
    notes = [Note("warning", HOSTILE)]
    return run_record(
        tests=("x" * 200 + ".csv", HOSTILE),
        logs=[
            record.LogEntry(
                name=HOSTILE, role="quarantined", duration_s=60, reason=HOSTILE, notes=notes
            )
        ],
        gate=gate,
        failed_models={"gpr": HOSTILE},
        remarks=[HOSTILE],
    )
