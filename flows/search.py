"""Search one estimator's settings. Each fold of each trial is a task."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from socpipe.evaluation.search import FoldScore, SearchResult, Trial, run_search
from socpipe.evaluation.search_space import Choice, space_of
from socpipe.flows.artifacts import publish
from socpipe.flows.ingest import ingest_logs, settings_from_now_on
from socpipe.flows.jobs import failure_of, result_of, submitting, task_cluster
from socpipe.flows.progress import stage, tell
from socpipe.flows.retrain import only_trainer, prepare, retrain
from socpipe.flows.upkeep import deployment_id, retraining_due
from socpipe.pipeline.plan import CrossValidation, Plan
from socpipe.storage import Location, Workspace
from socpipe.training.fitting import check_models


@flow(timeout_seconds=7 * 24 * 3600)
def search(
    workspace: Location, model: str = "gpr", overrides: dict[str, Any] | None = None
) -> SearchResult:
    """Changes no model and no setting. `overrides` win over `socpipe.toml`."""
    place = Workspace.open(workspace, write=True)
    settings = settings_from_now_on(place, overrides)
    check_models(settings)
    space = space_of(model, settings)
    with task_cluster(settings):
        # Only the split needs the lock: a search of many hours must not hold up retraining.
        with only_trainer(place):
            ingest_logs(place, [], settings)
            plan = Plan(place, settings)
            validation = CrossValidation.of(plan, space)
            prepare(plan)
        tell(f"Searching {model} on {len(plan.training)} tests in {len(validation.folds)} folds.")
        seen: set[bytes | None] = {None}

        def run_trials(choices: Mapping[int, Choice]) -> list[Trial]:
            if deployment_id() and (due := retraining_due(place)) not in seen:
                seen.add(due)
                _give_way_to_retraining(place)
            return _run_trials(validation, choices)

        # With several trials under way, no worker waits for the last fold of one.
        at_once = 2 * settings.dask if isinstance(settings.dask, int) else 1
        result = run_search(space, settings.search, settings.seed, run_trials, at_once=at_once)
    _publish(model, result)
    return result


def _give_way_to_retraining(workspace: Workspace) -> None:
    """This search may hold its worker's only place for days, so it does the retraining itself.

    If another worker is at it already, this only waits. Either way the search keeps its split.
    """
    tell("Tests have arrived. The search goes on after the retraining.")
    retrain(workspace.root, return_state=True)


@task(task_run_name="{title}", cache_policy=NO_CACHE)
def measure(validation: CrossValidation, choice: Choice, fold: int, title: str) -> FoldScore:
    return validation.measure(choice, fold)


def _run_trials(validation: CrossValidation, choices: Mapping[int, Choice]) -> list[Trial]:
    folds = range(len(validation.folds))
    scores = {n: [validation.stored(choices[n], fold) for fold in folds] for n in choices}
    failures: dict[int, str] = {}
    with stage(f"Trial {', '.join(map(str, choices))}") as done, submitting() as submit:
        futures = {}
        for n, fold in product(choices, folds):
            if not scores[n][fold]:
                call = {"validation": validation, "choice": choices[n], "fold": fold}
                futures[n, fold] = submit(measure, call | {"title": f"trial {n}, fold {fold + 1}"})
        for count, ((n, fold), future) in enumerate(futures.items(), 1):
            if cause := failure_of(future):
                failures.setdefault(n, cause)
            else:
                scores[n][fold] = result_of(future)
            done(count / len(futures))
    return [
        Trial(number=n, settings=choice, failure=failures[n])
        if n in failures
        else Trial.of(n, choice, list(filter(None, scores[n])))
        for n, choice in choices.items()
    ]


def _publish(model: str, result: SearchResult) -> None:
    figures = {"score_pct", "rmse_pct", "coverage", "failure"}
    rows = [
        {"trial": trial.number, **trial.settings, **trial.model_dump(include=figures)}
        for trial in result.trials
    ]
    publish(f"search-{model}", rows, "Cross-validated errors in points, the best first")
    best = f"{result.verdict()}\n\n```toml\n{result.toml}\n```"
    publish(f"search-{model}-best", best, "The table to put in socpipe.toml")
