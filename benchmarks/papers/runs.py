"""Fit a paper's recipe or our default, and score it on tests that the fit has not seen."""

import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benchmarks.left_out import left_out
from socpipe.evaluation.results import Metrics
from socpipe.evaluation.scoring import evaluate
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime import Estimator
from socpipe.runtime.card import Card
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from socpipe.training.presets import PRESETS


@dataclass(frozen=True)
class Experiment:
    data: TrainingData
    cases: Mapping[str, Sequence[LabelledTest]]
    """The held-out tests behind each of the paper's figures."""
    effort: float
    cell_type: str
    """It is left out of the priors and of the filter's tuning."""


@dataclass(frozen=True)
class Outcome:
    card: Card
    by_case: dict[str, Metrics]

    @property
    def as_default(self) -> str:
        """For a row's remark."""
        effort = self.card.settings["effort"]
        return f"default: `{self.card.name}`" + ("" if effort == 1 else f" at effort {effort:g}")

    def figures(self, metric: str, *cases: str) -> str:
        """For these cases, or all."""
        values = (getattr(self.by_case[case], metric) for case in cases or self.by_case)
        return " / ".join(f"{value:.2f}" for value in values)


def run_recipe(experiment: Experiment, preset: str, **changed: object) -> Outcome:
    kind, options = PRESETS[preset]
    table = options.model_dump() | changed
    settings = Settings.model_validate({"effort": experiment.effort, "device": "cpu", kind: table})
    return _outcome(_fit(kind, experiment, settings), experiment)


def run_default(experiment: Experiment, *models: str) -> Outcome:
    """The champion of `socpipe run`: of these or its default models, the best on validation."""
    settings = Settings(effort=experiment.effort, device="cpu")
    fitted: dict[str, Estimator] = {}
    for name in models or settings.model:
        fitted[name] = _fit(name, experiment, settings, fitted)
    champion = min(
        fitted.values(),
        key=lambda each: evaluate(each, experiment.data.validation).selection_score_pct,
    )
    return _outcome(champion, experiment)


def _fit(
    name: str,
    experiment: Experiment,
    settings: Settings,
    fitted: Mapping[str, Estimator] | None = None,
) -> Estimator:
    started_s = time.process_time()
    with left_out(experiment.cell_type):
        estimator = fit_estimator(name, experiment.data, settings, fitted=fitted)
    print(f"{time.process_time() - started_s:5.0f} s  {estimator.card.summary}", file=sys.stderr)
    return estimator


def _outcome(estimator: Estimator, experiment: Experiment) -> Outcome:
    by_case = {
        case: evaluate(estimator, tests, stress=False).overall
        for case, tests in experiment.cases.items()
    }
    return Outcome(estimator.card, by_case)
