"""The commands, with the workspace and the logs in a real MinIO and nothing on this disk."""

import os
import signal
from functools import partial

from socpipe.storage import Store
from tests.flows import lab
from tests.flows.commands import socpipe


def die_after_writing(start):
    from socpipe.storage.bucket import Bucket

    def dying(write):
        def call(bucket, key, *arguments):
            result = write(bucket, key, *arguments)
            if key.startswith(start):
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return call

    Bucket._put = dying(Bucket._put)


def test_a_run_that_is_killed_again_and_again_stores_what_one_in_a_folder_does(
    bucket, lab_logs, undisturbed, server, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    logs, workspace = bucket / "logs", bucket / "cell"
    for path in lab_logs.iterdir():
        Store.at(logs).write(path.name, path.read_bytes())
    Store.at(workspace).write("socpipe.toml", lab.SETTINGS.encode())
    run = partial(socpipe, "run", logs, "--workspace", workspace, "--json")
    for start in ("lake/files", "models", "champion.json"):
        assert run(before=partial(die_after_writing, start)).exit_code == -signal.SIGKILL
    result = run().result
    assert result["report"] == f"{workspace}/reports/{result['run_id']}.html"
    assert lab.what_is_stored(workspace) == undisturbed
    assert "run-summary" in server.artifacts(server.flow_runs(workspace)[-1])
    assert not list(tmp_path.iterdir())

    place = ("--workspace", workspace, "--json")
    assert socpipe("promote", "coulomb", *place).result["champion"] == "coulomb"
    assert socpipe("status", "--verify", *place).result["workspace"] == workspace
    assert socpipe("predict", min(lab_logs.iterdir()), "--out", "soc.csv", *place).result["rows"]
    store, secret = Store.at(workspace), os.environ["AWS_SECRET_ACCESS_KEY"].encode()
    assert not any(secret in store.read(key) for key in store.listing(""))


def test_an_unknown_scheme_is_refused_and_makes_no_folder(lab_logs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in ([lab_logs, "--workspace", "nfs://lab/cell"], ["nfs://lab/logs"]):
        outcome = socpipe("run", *call, "--capacity-ah", 3)
        assert (outcome.exit_code, "nfs:// is not a kind of store" in outcome.stderr) == (2, True)
    assert not list(tmp_path.iterdir())
