import shutil
import signal
import tomllib
from functools import partial

import pytest

from socpipe.evaluation.search_space import space_of
from socpipe.flows import upkeep
from socpipe.flows.server import reporting_to
from socpipe.pipeline.plan import CrossValidation, Plan
from socpipe.storage import Store, Workspace
from socpipe.storage.lake import Lake
from tests.flows import lab
from tests.flows.commands import Started, socpipe
from tests.flows.faults import die_before_writing

# Every test starts full, so a counter errs by what its stated start lacks.
SEARCH = "[coulomb]\nstart_soc = 0.5\n[search.values.coulomb]\nstart_soc = [0.2, 0.9]\n"


def copy_of(first_run, place, settings=""):
    return lab.new_workspace(lab.copy(first_run[0], place / "copy"), settings + SEARCH)


def search(workspace, *flags, **keywords):
    return socpipe("search", "--model", "coulomb", "--workspace", workspace, *flags, **keywords)


def trial_tasks(server, flow_run):
    return {name for name in server.task_states(flow_run) if name.startswith("trial")}


@pytest.fixture(scope="module")
def searched(server_process, first_run, tmp_path_factory):
    workspace = copy_of(first_run, tmp_path_factory.mktemp("searched"))
    with reporting_to(server_process):
        return workspace, search(workspace, "--json").result


def test_every_fold_of_every_trial_is_a_task_and_the_table_is_an_artifact(searched, server):
    workspace, result = searched
    run = server.flow_runs(workspace, "search")[0]
    tasks = {f"trial {trial}, fold {fold}" for trial in (1, 2, 3) for fold in (1, 2)}
    lab.eventually(lambda: trial_tasks(server, run) == tasks)
    artifacts = server.artifacts(run)
    assert result["toml"] in artifacts["search-coulomb-best"]
    assert str(round(result["trials"][0]["score_pct"], 4)) in artifacts["search-coulomb"]
    errors = {trial["settings"]["start_soc"]: trial["rmse_pct"] for trial in result["trials"]}
    assert errors[0.9] == pytest.approx(10, abs=0.05)
    assert errors[0.9] < errors[0.5] <= errors[0.2]


def test_a_search_changes_no_model_and_no_role(searched, undisturbed):
    assert lab.what_is_stored(searched[0]) == undisturbed


def test_the_command_ends_with_the_table_for_the_settings_file(searched):
    printed = search(searched[0]).stdout
    assert tomllib.loads(printed.split("\n\n")[-1])["coulomb"]["start_soc"] == 0.9
    assert printed.endswith(searched[1]["toml"] + "\n")


def test_a_killed_search_repeats_only_what_is_missing_or_damaged(
    first_run, place, searched, server
):
    workspace = copy_of(first_run, place)
    fault, store = partial(die_before_writing, workspace, "trials", spared=3), Store.at(workspace)
    assert search(workspace, before=fault).exit_code == -signal.SIGKILL
    damaged, *whole = store.keys("trials")
    store.write(damaged, b"{")
    stamps = list(map(store.stamp, whole))
    assert search(workspace, "--json").result == searched[1]
    assert list(map(store.stamp, whole)) == stamps
    run = server.flow_runs(workspace, "search")[-1]
    lab.eventually(lambda: len(trial_tasks(server, run)) == 6 - len(whole) == 4)


def test_dask_gives_the_same_result(first_run, tmp_path, searched):
    from tests.flows.test_cluster import scheduler, worker

    processes = [Started(scheduler)]
    try:
        address = lab.eventually(lambda: processes[0].output("stdout").strip())
        processes += [Started(worker, address) for _ in range(2)]
        workspace = copy_of(first_run, tmp_path, f'dask = "{address}"\n')
        assert search(workspace, "--json").result == searched[1]
    finally:
        for process in processes:
            process.kill()


def fail_on_a_low_start():
    from socpipe.training import filters

    fit = filters.fit_coulomb
    filters.fit_coulomb = lambda job: fit(job) if job.options.start_soc > 0.3 else 1 / 0


def test_a_failing_trial_is_named_and_the_others_are_ranked(first_run, tmp_path, searched):
    outcome = search(copy_of(first_run, tmp_path), "--json", before=fail_on_a_low_start)
    assert outcome.result["toml"] == searched[1]["toml"]
    assert outcome.result["trials"][-1]["failure"] == "ZeroDivisionError: division by zero"
    assert "failed: ZeroDivisionError" in outcome.stderr


def test_a_trial_reads_the_training_tests_alone(first_run, tmp_path, monkeypatch):
    workspace = Workspace(copy_of(first_run, tmp_path))
    settings, read, batches = workspace.settings(), set(), Lake.batches
    monkeypatch.setattr(Lake, "batches", lambda lake, log: read.add(log.id) or batches(lake, log))
    plan = Plan(workspace, settings)
    CrossValidation.of(plan, space_of("coulomb", settings)).measure({}, 0)
    roles = workspace.roles.given()
    assert read == {id for id in roles if roles[id] == "training"} != set(roles)


def test_a_wrong_call_starts_no_flow(trained, server):
    outcome = socpipe("search", "--model", "fused", "--workspace", trained)
    assert (outcome.exit_code, server.flow_runs(trained, "search")) == (2, [])


def as_if_deployed():
    from socpipe.flows import search

    search.deployment_id = lambda: "search/copy"


def test_a_deployed_search_gives_way_to_retraining_once_and_goes_on(searched, tmp_path, server):
    workspace = Workspace(shutil.copytree(searched[0], tmp_path / "copy"))
    upkeep.note_retraining_due(workspace)
    assert search(workspace.root, "--json", before=as_if_deployed).result == searched[1]
    assert [run["state_type"] for run in server.flow_runs(workspace.root, "retrain")] == [
        "COMPLETED"
    ]
    assert upkeep.retraining_due(workspace) is None
