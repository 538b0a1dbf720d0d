"""A workspace knows its cell, and every remedy works as it is printed."""

import json
import re
from pathlib import Path

import polars as pl
import pytest

import socpipe
from socpipe import columns
from socpipe.pipeline import retraining
from socpipe.pipeline.champion import unfit_to_ship
from socpipe.pipeline.gate import decide
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.setup import adopt, write_settings
from socpipe.pipeline.status import status_of
from socpipe.simulation import write_demo_logs
from socpipe.storage import Workspace
from tests.history.cycler import LFP, Cycler
from tests.workspace.lake.lab import Lab, drive


def test_facts_given_as_flags_are_kept_and_a_contradiction_is_said(tmp_path):
    flags = {"capacity_ah": 60, "cells_in_series": 96, "seed": 1}
    assert adopt(Workspace.create(tmp_path), flags) == []
    later = Workspace(tmp_path).settings()
    assert (later.capacity_ah, later.cells_in_series, later.seed) == (60, 96, 0)

    [remark] = adopt(Workspace(tmp_path), {"capacity_ah": 55})
    assert "capacity_ah is 60.0 in this workspace. The flag makes it 55.0 from now on" in remark
    assert status_of(Workspace(tmp_path)).cell == {"capacity_ah": 55, "cells_in_series": 96}


def test_the_users_file_is_never_changed_and_outlasts_a_flag(tmp_path):
    (file := tmp_path / "socpipe.toml").write_text("capacity_ah = 3.3\n")
    [remark] = adopt(Workspace.create(tmp_path), {"capacity_ah": 3})
    assert f"for this command only. To keep it, change {file}" in remark
    assert file.read_text() == "capacity_ah = 3.3\n"
    assert Workspace(tmp_path).settings().capacity_ah == 3.3


def test_a_command_that_stores_nothing_says_so_and_keeps_nothing(command):
    adopt(Workspace.create("workspace"), {"capacity_ah": 3})
    drive(0).head(200).write_csv("log.csv")
    assert (
        "for this command only" in command("convert", "log.csv", "out.csv", "--capacity-ah", 2)[2]
    )
    assert Workspace("workspace").settings().capacity_ah == 3


def test_init_replaces_the_list_of_settings_only_while_it_is_untouched(tmp_path):
    adopt(workspace := Workspace.create(tmp_path), {})
    assert write_settings(workspace, capacity_ah=2.0)
    assert not write_settings(workspace, capacity_ah=9.0)
    assert workspace.settings().capacity_ah == 2


def test_a_settings_file_beside_the_workspace_is_taken_or_else_named(command):
    adopt(Workspace.create("workspace"), {})
    Path("socpipe.toml").write_text("capacity_ah = 2\n")
    assert json.loads(command("status", "--json")[1])["cell"] == {"capacity_ah": 2}
    assert "is copied to" in adopt(Workspace("workspace"), {})[0]
    assert command("status")[2] == ""
    Path("socpipe.toml").write_text("capacity_ah = 9\n")
    _, printed, warning = command("status")
    assert ("capacity_ah = 2" in printed, "./socpipe.toml is not read" in warning) == (True, True)


def test_a_fact_about_logs_at_the_top_of_the_file_is_shown_its_place(command):
    Workspace.create("workspace")
    Path("workspace/socpipe.toml").write_text("start_soc = 0.8\n")
    code, _, error = command("status")
    assert (code, 'under [logs."GLOB"]' in error) == (2, True)


def follow(remedy, line=None):
    """Do as a remedy says: add its table and its example to the file that it names."""
    found = re.search(
        r'in (\S*socpipe\.toml)(?: under (\[logs\.".*?"\]))?(?:, as in (.*?)\.$)?', remedy, re.M
    )
    with Path(found[1]).open("a") as file:
        file.write(f"\n{found[2] or ''}\n{line or found[3]}\n")


def with_column(name, value):
    return lambda log: log.with_columns(value.alias(name))


VOLTAGE, CURRENT = pl.col(columns.VOLTAGE), pl.col(columns.CURRENT)
SPOILED = {
    "part-full": (lambda log: log[400:], "start_soc", None),
    "pack": (with_column(columns.VOLTAGE, VOLTAGE * 12), "cells_in_series", "cells_in_series = 12"),
    "own SoC": (
        lambda log: log[400:].with_columns(pl.col(columns.REFERENCE_SOC).alias(columns.LOGGED_SOC)),
        "label_from",
        'label_from = "log"',
    ),
}


@pytest.mark.parametrize("has_workspace", [True, False])
@pytest.mark.parametrize(("spoil", "key", "line"), SPOILED.values(), ids=SPOILED)
def test_a_remedy_for_missing_labels_works_as_printed(command, has_workspace, spoil, key, line):
    if has_workspace:
        adopt(Workspace.create("workspace"), {})
    spoil(drive(0)).drop(columns.REFERENCE_SOC).write_csv("a [1].csv")
    call = ("convert", "a [1].csv", "out.parquet", "--capacity-ah", 3)
    sentences = re.split(r"(?<=\.)\s(?=[A-Z]|warning)", command(*call)[2].strip())
    follow(next(each for each in sentences if key in each), line)
    assert "socpipe.toml" not in command(*call)[2]
    assert pl.read_parquet("out.parquet")[columns.REFERENCE_SOC].null_count() == 0


def test_the_remedy_of_a_refused_file_works_as_printed(command):
    adopt(Workspace.create("workspace"), {})
    lost = pl.when(pl.int_range(pl.len()) % 10 > 0).then(VOLTAGE)
    drive(0).select(columns.TIME, lost, CURRENT).write_csv("log.csv")
    code, _, error = command("inspect", "log.csv")
    assert code == 1
    follow(error, "max_bad_share = 0.2")
    assert command("inspect", "log.csv")[0] == 0


def test_the_remedy_for_a_missing_temperature_works_as_printed(command, archived):
    drive(0).head(200).select(columns.REQUIRED).write_csv("log.csv")
    call = ("predict", "log.csv", "--out", "out.csv", "--model", "ekf")
    follow(command(*call)[2])
    assert command(*call)[0] == 0


def reasons(lab):
    return {
        log.name: log.reason for log in status_of(lab.workspace).logs if log.role == "set aside"
    }


def test_a_cell_that_is_full_at_another_voltage_is_set_aside_until_the_user_says_otherwise(
    tmp_path,
):
    lab = Lab(tmp_path)
    adopt(lab.workspace, {"capacity_ah": 3})
    for seed in range(2):
        lab.write(f"{seed}.csv", drive(seed))
    lab.write("lfp/a.csv", Cycler(capacity_ah=3, curve=LFP).rest(60).current(-2, 3000).log())
    assert lab.ingest().tests == 2
    assert "full at 3.6 V" in reasons(lab)["lfp/a.csv"]
    follow(reasons(lab)["lfp/a.csv"], "same_type = true")
    assert lab.ingest(facts=lab.workspace.settings().logs).tests == 3


@pytest.mark.parametrize("chamber", ["25degC", "0degC"])
def test_drives_of_a_like_cell_from_another_lab_are_set_aside(tmp_path, real_data, chamber):
    lab = Lab(tmp_path)
    lab.ingest(*real_data.glob("tue_nmc/validation*"), capacity_ah=2.85)
    lab.split()
    others = sorted(real_data.glob(f"panasonic_18650pf/drive_cycles/{chamber}/*Cycle_[1-4]*"))
    assert lab.ingest(*others, capacity_ah=2.85).tests == 3
    assert sorted(reasons(lab)) == [path.name for path in others]


def test_another_labs_cell_is_set_aside_though_no_temperature_is_shared(tmp_path, real_data):
    lab = Lab(tmp_path)
    own = [*real_data.glob("tue_nmc/*mild*"), *real_data.glob("tue_nmc/random_swept_1*")]
    lab.ingest(*own, capacity_ah=2.85)
    lab.split()
    others = sorted(real_data.glob("panasonic_18650pf/drive_cycles/*/*Cycle_1*"))
    assert lab.ingest(*others, capacity_ah=2.85).tests == 2
    cold, warm = (reasons(lab)[path.name] for path in others)
    assert "its open-circuit voltage" in cold
    assert f"the format of {others[0].name}" in warm


@pytest.mark.parametrize(("known", "later"), [("25degC", "0degC"), ("0degC", "25degC")])
def test_a_new_format_at_a_new_temperature_makes_no_other_type(tmp_path, real_data, known, later):
    lab, drives = Lab(tmp_path), real_data / "panasonic_18650pf/drive_cycles"
    lab.ingest(*drives.glob(f"{known}/*Cycle_[12]*"), capacity_ah=2.9)
    lab.split()
    lab.write("new.parquet", socpipe.read(next(drives.glob(f"{later}/*Cycle_1*"))))
    assert lab.ingest(capacity_ah=2.9).tests == 3


@pytest.mark.parametrize(
    ("known", "later", "capacity_ah"),
    [
        ("dresden/young/[58]_3*", "dresden/old/[128]_3*", 3.14),
        ("lg_hg2/drive_cycles/25degC/*Mixed[12].*", "lg_hg2/digatron/*/[56][04][91]_*", 3),
    ],
)
def test_neither_age_nor_cold_nor_a_new_format_makes_another_type(
    tmp_path, real_data, known, later, capacity_ah
):
    lab = Lab(tmp_path)
    assert lab.ingest(*real_data.glob(known), capacity_ah=capacity_ah).tests == 2
    lab.split()
    assert lab.ingest(*real_data.glob(later), capacity_ah=capacity_ah).new_tests
    assert reasons(lab) == {}


def test_one_cells_logs_are_of_one_type_though_each_has_its_own_format_and_load(tmp_path):
    lab = Lab(tmp_path)
    write_demo_logs(lab.logs, temperatures_c=[25], faults=False)
    assert (lab.ingest().tests, reasons(lab)) == (4, {})


def test_a_worn_cells_dated_logs_are_of_the_type_of_the_young_undated_ones(tmp_path, real_data):
    lab, full = Lab(tmp_path), {"*": {"start_soc": 1}}
    lab.ingest(*real_data.glob("dresden/young/[12]_4*"), capacity_ah=3.14, facts=full)
    lab.split()
    worn = real_data.glob("dresden/old/[12]_4*")
    assert lab.ingest(*worn, capacity_ah=3.14, facts=full).tests == 4


def train(lab, **flags):
    adopt(lab.workspace, flags)
    settings = lab.workspace.settings(model="coulomb", effort=0.02)
    lab.ingest(capacity_ah=settings.capacity_ah)
    plan = Plan(lab.workspace, settings)
    lab.workspace.roles.give(plan.roles)
    retraining.fit_model(plan, "coulomb")
    retraining.score_model(plan, "coulomb")
    return decide(plan, {})


def test_a_model_of_other_facts_is_no_rival_and_its_scores_stand_apart(tmp_path, command):
    lab = Lab(tmp_path)
    for seed in range(3):
        lab.write(f"{seed}.csv", drive(seed).gather_every(3))
    wrong, right = train(lab, capacity_ah=3.3), train(lab, capacity_ah=3.0)
    assert right.promoted
    assert f"{wrong.champion_id} is no rival" in right.reasons[0]
    [why] = unfit_to_ship(lab.workspace, wrong.champion_id, lab.workspace.settings())
    assert "capacity_ah = 3.3, where the workspace has 3.0" in why

    tables = command("status")[1].split("On held-out set")[1:]
    assert [wrong.champion_id in tables[0], right.champion_id in tables[0]] == [True, False]
    assert len(tables) == 2


def test_a_default_runs_champion_tracks_health_though_another_scores_better(tmp_path):
    lab = Lab(tmp_path)
    for seed in range(3):
        lab.write(f"{seed}.csv", drive(seed).gather_every(3))
    adopt(lab.workspace, {"capacity_ah": 3.0})
    lab.ingest(capacity_ah=3.0)
    plan, models = Plan(lab.workspace, lab.workspace.settings(effort=0.01)), lab.workspace.models
    lab.workspace.roles.give(plan.roles)
    for name in plan.names:
        retraining.fit_model(plan, name)
        retraining.score_model(plan, name)
    models.save_scores(plan.model_ids["fused"], models.scores(plan.model_ids["gru"]))
    decision = decide(plan, {})
    assert (decision.champion, decision.reasons[1].startswith("fused")) == ("fused", False)
