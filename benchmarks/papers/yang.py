"""Yang et al. 2019: a GRU from unknown starts, at an unseen temperature, and on LFP."""

from benchmarks.datasets import CALCE_20R, CALCE_A123, load, split
from benchmarks.papers.runs import Experiment, run_default, run_recipe
from benchmarks.papers.table import Row
from socpipe.training.faults import starting_at

# RMSE from its table 5, for starts at 80 / 60 / 40 / 20%.
STARTS = {
    "gru": "1.20 / 0.98 / 1.18 / 1.34",
    "ekf": "1.85 / 3.63 / 6.80 / 13.67",
    "ukf": "1.09 / 1.16 / 1.35 / 1.56",
    "pf": "2.06 / 5.41 / 11.59 / 25.54",
}
# Table 6, for an NMC cell: by temperature, from full.
NMC = "2.33 / 1.53 / 2.44 / 2.15 / 1.28 / 1.07 / 1.81"
# Table 7 by temperature, from full / from 60%.
LFP = {
    0: "1.68 / 2.60",
    10: "1.87 / 2.35",
    20: "1.92 / 2.40",
    25: "2.11 / 2.74",
    30: "1.97 / 2.68",
    40: "1.55 / 3.34",
    50: "1.55 / 3.22",
}
# The paper's 7,000 epochs of 300 units took 2.3 hours on a GPU.
LFP_UPDATES, LFP_UNITS = 500, 150


def rows(effort: float) -> list[Row]:
    return _room_temperature(effort) + _many_temperatures(effort)


def _room_temperature(effort: float) -> list[Row]:
    tests = load(CALCE_20R, "25C/*FUDS*", "25C/*DST*", profile_only=True)
    data, [dst] = split(tests, "*DST*")
    later = {f"{soc:.0%}": [starting_at(dst, soc)] for soc in (0.6, 0.4, 0.2)}
    experiment = Experiment(data, {"80%": [dst], **later}, effort, CALCE_20R.cell_type)
    outcomes = {"gru": (run_recipe(experiment, "yang2019"), run_default(experiment))}
    for kind in ("ekf", "ukf", "pf"):
        outcomes[kind] = run_recipe(experiment, f"yang2019-{kind}"), run_default(experiment, kind)

    whole = Row(
        "GRU, FUDS to DST: RMSE / MAE",
        "20R, 25 °C",
        "1.05 / 0.77",
        *(
            f"{each.figures('rmse_pct', '80%')} / {each.figures('mae_pct', '80%')}"
            for each in outcomes["gru"]
        ),
        f"from 80%, not from full; {outcomes['gru'][1].as_default}",
    )
    return [whole] + [
        Row(
            f"{kind.upper()} from 80 / 60 / 40 / 20%",
            "20R, 25 °C",
            STARTS[kind],
            recipe.figures("rmse_pct"),
            default.figures("rmse_pct"),
            default.as_default,
        )
        for kind, (recipe, default) in outcomes.items()
    ]


def _many_temperatures(effort: float) -> list[Row]:
    data, held_out = split(load(CALCE_A123), "*US06*", "25C/*")
    cases = {}
    for test in (test for test in held_out if "US06" in test.name):
        cases[f"{test.temperature_c:g} full"] = [test]
        cases[f"{test.temperature_c:g} 60%"] = [starting_at(test, 0.6)]
    experiment = Experiment(data, cases, effort, CALCE_A123.cell_type)
    recipe = run_recipe(experiment, "yang2019-lfp", updates=LFP_UPDATES, units=(LFP_UNITS,))
    default = run_default(experiment)
    smaller = (
        f"US06 for DST; {LFP_UNITS} units for 300, {LFP_UPDATES:,} updates for 7,000 epochs; "
        f"{default.as_default}"
    )
    nmc = Row(
        "NMC at 0 / 10 / 20 / 25 (unseen) / 30 / 40 / 50 °C",
        "A123",
        NMC,
        *(each.figures("rmse_pct", *(f"{c} full" for c in LFP)) for each in (recipe, default)),
        "the same models: no NMC set at hand has seven temperatures, and LFP is harder",
    )
    lfp = [
        Row(
            f"LFP at {c} °C{' (unseen)' if c == 25 else ''} from full / 60%",
            "A123",
            published,
            *(each.figures("rmse_pct", f"{c} full", f"{c} 60%") for each in (recipe, default)),
            smaller if c == 0 else "the same models",
        )
        for c, published in LFP.items()
    ]
    return [*lfp, nmc]
