import polars as pl
import pytest

from socpipe import columns
from socpipe.pipeline.plan import Plan
from socpipe.settings import Settings
from tests.history.cycler import Cycler
from tests.workspace.lake.lab import Lab


@pytest.mark.parametrize(("dated", "counts_with_ah"), [(True, 2.4), (False, 2.6)])
def test_measured_labels_bring_their_capacities_to_training(dated, counts_with_ah, tmp_path):
    lab, capacities_ah = Lab(tmp_path), {"a.csv": 2.9, "b.csv": 2.6, "c.csv": 2.4, "held.csv": 2.2}
    for month, (name, capacity_ah) in enumerate(capacities_ah.items()):
        cycler = Cycler(capacity_ah=capacity_ah, interval_s=20).rest(60)
        log = cycler.discharge_to(2.7, amperes=-1 - month / 5).rest(100).charge(amperes=1.5).log()
        wall_s = (pl.col(columns.TIME) + 1.7e9 + 3e6 * month).alias(columns.UNIX_TIME)
        lab.write(name, log.with_columns(wall_s) if dated else log)
    lab.ingest(label_capacity="measured")

    data = Plan(
        lab.workspace, Settings(capacity_ah=3.0, label_capacity="measured", holdout=["held.csv"])
    ).training_data()
    del capacities_ah["held.csv"]
    assert {t.name: t.capacity_ah for t in data.training} == pytest.approx(capacities_ah, abs=0.08)
    assert data.capacity_ah == pytest.approx(counts_with_ah, abs=0.08)


def test_a_new_training_version_gives_new_model_ids(tmp_path, monkeypatch):
    lab = Lab(tmp_path)
    for name, amperes in (("a.csv", -1), ("b.csv", -1.5)):
        cycler = Cycler(interval_s=20).rest(60).discharge_to(2.7, amperes=amperes)
        lab.write(name, cycler.rest(100).charge(amperes=-amperes).log())
    lab.ingest()
    before = Plan(lab.workspace, Settings(capacity_ah=3.0)).model_ids
    monkeypatch.setattr("socpipe.pipeline.plan.TRAINING_VERSION", -1)
    after = Plan(lab.workspace, Settings(capacity_ah=3.0)).model_ids
    assert before and all(before[name] != after[name] for name in before)
