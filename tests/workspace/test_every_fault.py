"""A failure in each call to the disk or the store in turn. A re-run ends with the same workspace.

That takes minutes, so it needs SOCPIPE_TEST_EVERY_FAULT=1. Otherwise, of the calls that one line
makes on one kind of file only the first is failed, and in a bucket only writes lose their answer.
"""

import errno
import io
import json
import os
import re
import shutil
import sys
import threading
import uuid
from contextlib import contextmanager, suppress
from functools import partial

import polars as pl
import pyarrow.parquet as pq
import pytest

from socpipe import columns
from socpipe.errors import SocpipeError
from socpipe.pipeline import gate, retraining
from socpipe.pipeline.champion import promote
from socpipe.pipeline.ingest import fill_lake
from socpipe.pipeline.plan import Plan
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.storage import Store, Url, Workspace, lake, lease
from tests.workspace.lake.lab import NoSuites

EVERY_CALL = bool(os.environ.get("SOCPIPE_TEST_EVERY_FAULT"))
# No model is fit to ship here, so the verdict never keeps a champion in its place.
SETTINGS = Settings(
    capacity_ah=3.0, model=["coulomb"], effort=0.02, holdout=["held*"], ship={"max_rmse_pct": 1e-6}
)
CALLS = {
    os: ("stat", "lstat", "scandir", "open", "mkdir", "replace", "unlink", "chmod", "fsync"),
    io: ("open",),
    pl: ("read_parquet",),
    pq: ("ParquetFile", "ParquetWriter"),
}


class Faults:
    """Counts the calls that reach `folder` or the store, and fails one of them."""

    def __init__(self, folder, monkeypatch):
        self._folder, self._thread = str(folder), threading.current_thread()
        self.calls, self._failing, self._on = [], None, False
        for module, names in CALLS.items():
            for name in names:
                monkeypatch.setattr(module, name, self._failable(name, getattr(module, name)))

    def reach(self, bucket, monkeypatch):
        asking = bucket._asking

        @contextmanager
        def failable(backend, key):
            self._count("request", key)
            with asking(backend, key) as asked:
                yield asked
            self._count("answer", key)

        monkeypatch.setattr(bucket, "_asking", failable)

    def during(self, work, failing=None):
        self.calls, self._failing, self._on = [], failing, True
        try:
            with suppress(*(() if failing is None else (OSError, SocpipeError))):
                work()
        finally:
            self._on = False
        return self.calls

    def _failable(self, name, function):
        def call(path, *arguments, **keywords):
            if name == "fsync" or str(path).startswith(self._folder):
                self._count(name, "" if name == "fsync" else str(path))
            return function(path, *arguments, **keywords)

        return call

    def _count(self, name, path):
        if self._on and threading.current_thread() is self._thread:
            frame = sys._getframe()
            while frame and not frame.f_globals["__name__"].startswith("socpipe"):
                frame = frame.f_back
            kind = re.sub(r"[\w-]*[0-9a-f]{6}\w*", "*", path.removeprefix(self._folder))
            self.calls.append((name, kind, frame and (frame.f_code.co_name, frame.f_lineno)))
            if len(self.calls) - 1 == self._failing:
                raise OSError(errno.EIO, os.strerror(errno.EIO))


def is_answer_to_a_write(name, kind, line):
    return name == "answer" and line[0] in ("_put", "remove") and "locks/" not in kind


def write_log(path, seed, rows=None):
    log = simulate("aggressive", 25, seed=seed, duration_s=700).drop(columns.REFERENCE_SOC)
    log[:rows].write_csv(path, float_precision=4)
    os.utime(path, (1e9, 1e9))


def ingest(root, logs):
    """The contracts read nothing but scratch files, and are left out for speed."""
    workspace = Workspace.create(root)
    with workspace.store.lock("ingest"):
        fill_lake(workspace.lake, [logs], SETTINGS, NoSuites())


def retrain(root, seed=0):
    """The steps of the flow, in its order."""
    workspace = Workspace.open(root, write=True)
    with workspace.store.lock("train"):
        workspace.store.sweep()
        changes = {"seed": seed, "promotion_margin": -9, "temperature_tolerance": 99}
        # The gate must let every new model through, however unsure it is.
        changes["ship"] = SETTINGS.ship.model_copy(update={"max_interval_width_pct": 100})
        plan = Plan(workspace, SETTINGS.model_copy(update=changes))
        if plan.already_done():
            return
        retraining.score_new_tests(plan, lambda *_: None)
        workspace.roles.give(plan.roles)
        retraining.fit_model(plan, "coulomb")
        retraining.score_model(plan, "coulomb")
        record = retraining.record_run(plan, [], {}, gate.decide(plan, {}))
        retraining.save_run(plan, record)


def contents(root):
    """Every stored file, but for times, and for reports that a later one replaced."""

    def timeless(record):
        if isinstance(record, dict):
            times = re.compile("_at$|stamp$|^run_id$|^report$|seconds$|^elapsed_s$")
            return {key: timeless(value) for key, value in record.items() if not times.search(key)}
        return [timeless(each) for each in record] if isinstance(record, list) else record

    store, found = Store.at(root), {}
    for key in store.listing(""):
        if not key.startswith(("scratch/", "locks/", "reports/", "last-ingest")):
            content = store.read(key)
            found[key] = timeless(json.loads(content)) if key.endswith(".json") else content
    return found


def copy_of(source, place):
    target = place / uuid.uuid4().hex
    if isinstance(target, Url):
        for key in Store.at(source).listing(""):
            Store.at(target).write(key, (source / key).read_bytes())
        return target
    return shutil.copytree(source, target)


@pytest.fixture
def survives_every_fault(place, tmp_path, monkeypatch):
    def check(start, work):
        monkeypatch.setattr(lease, "LAPSE_S", 0.3)
        monkeypatch.setattr(lease, "_RENEWALS", 0.001)
        faults = Faults(tmp_path, monkeypatch)
        if isinstance(place, Url):
            from socpipe.storage.bucket import Bucket

            faults.reach(Bucket, monkeypatch)
        undisturbed = copy_of(start, place)
        calls = faults.during(partial(work, undisturbed))
        expected = contents(undisturbed)
        assert expected != contents(start)
        numbers = [n for n, call in enumerate(calls) if EVERY_CALL or calls.index(call) == n]
        if isinstance(place, Url) and not EVERY_CALL:
            numbers = [n for n in numbers if is_answer_to_a_write(*calls[n])]
        print(f"{len(numbers)} of {len(calls)} calls are failed")
        for number in numbers:
            root = copy_of(start, place)
            faults.during(partial(work, root), failing=number)
            work(root)
            assert contents(root) == expected, calls[number]
        return expected

    return check


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs"


def test_ingest_of_a_new_a_grown_a_moved_and_a_deleted_log(
    survives_every_fault, logs, tmp_path, monkeypatch
):
    for seed, name in enumerate(["grown.csv", "old_name.csv", "deleted.csv"]):
        write_log(logs / name, seed, rows=400)
    ingest(tmp_path / "start", logs)
    write_log(logs / "grown.csv", 0)
    write_log(logs / "new.csv", 3)
    (logs / "old_name.csv").rename(logs / "new_name.csv")
    (logs / "deleted.csv").unlink()
    monkeypatch.setattr(lake, "_KEEP_UNUSED_S", -9)

    stored = survives_every_fault(tmp_path / "start", partial(ingest, logs=logs))
    names = [record["name"] for key, record in stored.items() if key.startswith("lake/files")]
    assert sorted(names) == ["deleted.csv", "grown.csv", "new.csv", "new_name.csv"]
    assert sum(key.startswith("lake/logs") for key in stored) == 4


@pytest.fixture
def trained(logs, tmp_path, monkeypatch):
    """With a champion, and a test that it has not seen. Each model is fitted and scored once."""

    def remembered(function, key):
        results = {}

        def call(*arguments, **keywords):
            if (known := key(*arguments)) not in results:
                results[known] = function(*arguments, **keywords)
            return results[known]

        return call

    def of_model(plan, estimator, *tests):
        return estimator.card.seed, len(plan.training)

    fitting = remembered(retraining.fit_estimator, lambda *a: a[2].seed)
    monkeypatch.setattr(retraining, "fit_estimator", fitting)
    monkeypatch.setattr(retraining, "render_report", lambda *_: "<html>")
    for name in ("score_held_out", "score_validation"):
        scoring = remembered(getattr(retraining, name), of_model)
        for module in (retraining, gate):
            monkeypatch.setattr(module, name, scoring)
    for seed, name in enumerate(["held.csv", "first.csv", "second.csv"]):
        write_log(logs / name, seed)
        ingest(tmp_path / "start", logs)
        if name == "first.csv":
            retrain(tmp_path / "start")
    return tmp_path / "start"


def test_retraining_that_promotes_a_new_champion(survives_every_fault, trained):
    stored = survives_every_fault(trained, partial(retrain, seed=1))
    assert len(stored["champion.json"]["promotions"]) == 2
    assert len(stored["drift.json"]["by_test_id"]) == 1


def test_a_promotion_by_hand_that_upgrades_the_workspace(survives_every_fault, trained):
    first = Workspace(trained).champion.model_id
    retrain(trained, seed=1)
    (trained / "workspace.json").write_text('{"format": 1}')
    stored = survives_every_fault(
        trained, lambda root: promote(Workspace.open(root, write=True), first)
    )
    assert [each["by_user"] for each in stored["champion.json"]["promotions"]] == [0, 0, 1]
    assert stored["workspace.json"]["format"] == 3
