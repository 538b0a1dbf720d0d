"""Aryal et al.: a Coulomb counter against a feed-forward network, on the Panasonic 18650PF."""

from benchmarks.datasets import PANASONIC, load, split
from benchmarks.papers.runs import Experiment, Outcome, run_default, run_recipe
from benchmarks.papers.table import Row

# MAPE / NRMSE, from its table I.
NETWORK = {"NN": "4.93 / 5.89", "UDDS": "2.70 / 3.55"}
COUNTER = {"NN": "1.89 / 2.75", "UDDS": "0.78 / 1.63"}
DATA = {"NN": "Panasonic, 0 and 25 °C", "UDDS": "Panasonic, 0 °C"}


def rows(effort: float) -> list[Row]:
    holdout = [f"*_{cycle}_*" for cycle in NETWORK]
    data, held_out = split(load(PANASONIC, "*_Cycle_*", *holdout), *holdout)
    cases = {cycle: [test for test in held_out if f"_{cycle}_" in test.name] for cycle in NETWORK}
    experiment = Experiment(data, cases, effort, PANASONIC.cell_type)

    def compared(
        method: str, published: dict[str, str], recipe: Outcome, default: Outcome
    ) -> list[Row]:
        return [
            Row(
                f"{method}, {cycle} cycle",
                DATA[cycle],
                published[cycle],
                _errors(recipe, cycle),
                _errors(default, cycle),
                default.as_default,
            )
            for cycle in cases
        ]

    network = run_recipe(experiment, "aryal"), run_default(experiment)
    counter = run_recipe(experiment, "aryal-coulomb"), run_default(experiment, "coulomb")
    return compared("Network", NETWORK, *network) + compared("Counter", COUNTER, *counter)


def _errors(outcome: Outcome, cycle: str) -> str:
    return f"{outcome.figures('mape_pct', cycle)} / {outcome.figures('nrmse_pct', cycle)}"
