"""From the lake to a champion and a report."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from joblib import cpu_count  # type: ignore[import-untyped]
from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from tenacity import Retrying, retry_if_exception

from socpipe.evaluation.record import ContractOutcome, DriftEntry, GateDecision
from socpipe.flows.artifacts import announce, publish_run
from socpipe.flows.ingest import ingest_logs, settings_from_now_on
from socpipe.flows.jobs import a_retry_can_help, failure_of, on_dask, submitting, task_cluster
from socpipe.flows.progress import stage, tell
from socpipe.flows.upkeep import doing_what_is_due
from socpipe.pipeline import retraining
from socpipe.pipeline.gate import decide
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.retraining import IncompleteRunError
from socpipe.pipeline.tracking import track
from socpipe.settings import Settings
from socpipe.storage import DamagedFileError, Location, Workspace
from socpipe.storage.runs import RunSummary
from socpipe.training.fitting import check_models, import_fitters, recipe
from socpipe.training.threads import one_thread_each

# Each thread holds a fit's memory, and a run has few jobs that can go at once.
_MOST_THREADS = 3


@flow(timeout_seconds=24 * 3600)
def retrain(workspace: Location, overrides: dict[str, Any] | None = None) -> RunSummary:
    """Score new tests, train, evaluate, gate and report. `overrides` win over `socpipe.toml`."""
    place = Workspace.open(workspace, write=True)
    settings = settings_from_now_on(place, overrides)
    check_models(settings)
    with only_trainer(place), doing_what_is_due(place), task_cluster(settings):
        return train_and_report(place, settings)


@contextmanager
def only_trainer(workspace: Workspace) -> Iterator[None]:
    """Runs on one workspace take turns; the later one then finds little left to do."""
    with workspace.store.lock("train", lambda: tell("Waiting for another run on this workspace.")):
        workspace.store.sweep()
        yield


def train_and_report(workspace: Workspace, settings: Settings) -> RunSummary:
    mended: list[Location] = []

    def is_new_damage(error: BaseException) -> bool:
        if not isinstance(error, DamagedFileError) or error.path in mended:
            return False
        mended.append(error.path)
        return True

    return Retrying(retry=retry_if_exception(is_new_damage))(_carry_out, workspace, settings)


def _carry_out(workspace: Workspace, settings: Settings) -> RunSummary:
    # With no logs, an ingest mends the lake and brings it in line with the settings.
    ingest_logs(workspace, [], settings)
    plan = Plan(workspace, settings)
    if last := plan.already_done():
        tell(f"Nothing is new since run {last.run_id}.")
        tell(*track(workspace, plan.settings))
        return last
    contracts = prepare(plan)
    failed = _train(plan)
    summary = report(plan, contracts, failed, gate(plan, failed))
    tell(*track(workspace, plan.settings))
    if failed:
        raise IncompleteRunError(summary)
    return summary


def prepare(plan: Plan) -> list[ContractOutcome]:
    """What must come before anything learns from a plan's tests."""
    contracts = check_training_set(plan)
    watch_for_drift(plan)
    plan.workspace.roles.give(plan.roles)
    return contracts


def _train(plan: Plan) -> dict[str, str]:
    """Name -> cause, for the models that failed."""
    # The longest chains go first: a model that others build on, those others, and then a GP.
    bases = [base for name in plan.names for base in plan.bases(name)]
    names = sorted(plan.names, key=lambda name: recipe(name, plan.settings)[0] != "gpr")
    order = list(dict.fromkeys([*bases, *filter(plan.bases, names), *names]))
    threads = min(cpu_count(), _MOST_THREADS) + bool(bases)  # A task holds a thread while it waits.
    if not on_dask():
        import_fitters(plan.settings, plan.names)  # Threads must not import torch at once.
    # A worker's own stages do not reach this terminal.
    around = stage("Fitting and scoring on Dask") if on_dask() else one_thread_each()
    with around, submitting(threads) as submit:
        failed: dict[str, str] = {}
        futures: dict[str, list[Any]] = {name: [] for name in order}
        for name in filter(partial(_needs_fit, plan), order):
            needs = [future for base in plan.bases(name) for future in futures[base]]
            futures[name].append(submit(fit, {"plan": plan, "name": name}, needs))
        for name in sorted(names, key=lambda name: (bool(plan.bases(name)), name in bases)):
            futures[name].append(submit(score, {"plan": plan, "name": name}, [*futures[name]]))
        for name in order:
            causes = (failure_of(future) for future in futures[name])
            if cause := next(filter(None, causes), None):
                broken = [base for base in plan.bases(name) if base in failed]
                failed[name] = f"it builds on {broken[0]}, which failed." if broken else cause
    return {name: failed[name] for name in plan.model_ids if name in failed}


def _needs_fit(plan: Plan, name: str) -> bool:
    models, model_id = plan.workspace.models, plan.model_ids[name]
    damage = models.damage(model_id)
    if damage is None:
        tell(f"{name} is already fitted on these tests with these settings.")
    elif models.has(model_id):
        tell(f"{damage.path} is damaged: {damage.cause}. {name} is fitted again.")
    return damage is not None


@task(cache_policy=NO_CACHE)
def check_training_set(plan: Plan) -> list[ContractOutcome]:
    with stage("Checking the split"):
        return retraining.check_split(plan)


@task(cache_policy=NO_CACHE)
def watch_for_drift(plan: Plan) -> None:
    def raise_alarm(entry: DriftEntry, signs: list[str]) -> None:
        tell(f"{entry.test} has drifted for {entry.model_id}: {'; '.join(signs)}.")
        payload = entry.model_dump(mode="json")
        announce("socpipe.test.drifted", plan.workspace, signs=signs, **payload)

    with stage("Scoring new tests with the champion"):
        retraining.score_new_tests(plan, raise_alarm)


@task(
    task_run_name="fit {name}",
    cache_policy=NO_CACHE,
    retries=2,
    retry_delay_seconds=30,
    retry_condition_fn=a_retry_can_help,
)
def fit(plan: Plan, name: str) -> None:
    with stage(f"Fitting {name}") as done:
        retraining.fit_model(plan, name, lambda progress: done(progress.done))


@task(task_run_name="score {name}", cache_policy=NO_CACHE)
def score(plan: Plan, name: str) -> None:
    with stage(f"Scoring {name}"):
        retraining.score_model(plan, name)


@task(cache_policy=NO_CACHE)
def gate(plan: Plan, failed: dict[str, str]) -> GateDecision:
    decision = decide(plan, failed)
    if decision.promoted:
        announce("socpipe.model.promoted", plan.workspace, **decision.model_dump())
    return decision


@task(cache_policy=NO_CACHE)
def report(
    plan: Plan, contracts: list[ContractOutcome], failed: dict[str, str], decision: GateDecision
) -> RunSummary:
    with stage("Writing the report"):
        record = retraining.record_run(plan, contracts, failed, decision)
        publish_run(record)
        return retraining.save_run(plan, record)
