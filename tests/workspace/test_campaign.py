"""Campaigns of an ideal cell, whose true state of charge and capacity are known."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

import socpipe
from socpipe import columns
from socpipe.ageing.cycles import measure_cycles
from socpipe.history.capacity import at_present_capacity
from socpipe.history.parts import Ledger, Part, seen_in
from socpipe.logs import read_log
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.ingest import fill_lake
from socpipe.settings import Settings
from socpipe.storage import Store
from socpipe.storage.lake import Lake
from socpipe.training.fitting import fit_estimator
from tests.history.cycler import LFP, Cycler
from tests.history.test_anchors import charged_to, under_load
from tests.workspace.lake.lab import NoSuites

DAY_S = 86_400


class Folder:
    """Logs and their lake."""

    def __init__(self, root):
        self.logs, self.lake = root / "logs", Lake(Store.at(root / "lake"))
        self.random = np.random.default_rng(0)
        self.clock_s = 1.7e9

    def write(self, name, cycler, after_s=60, celsius=25, dated=True, volts=1):
        log = cycler.log()
        noise_v = self.random.uniform(-0.002, 0.002, len(log))  # Or repeats pass for copies.
        log = log.with_columns((pl.col(columns.VOLTAGE) + noise_v).round(5) * volts)
        if celsius is not None:
            log = log.with_columns(**{columns.AMBIENT_TEMPERATURE: celsius})
        if dated:
            wall_s = pl.col(columns.TIME) + self.clock_s + after_s
            log = log.with_columns(wall_s.alias(columns.UNIX_TIME))
            self.clock_s = log[columns.UNIX_TIME][-1]
        (self.logs / name).parent.mkdir(exist_ok=True, parents=True)
        log.write_parquet(self.logs / name)

    def ingest(self, logs=None, **settings):
        settings = Settings(**{"capacity_ah": 2.0, **settings})
        return settings, fill_lake(self.lake, logs or [self.logs], settings, NoSuites())

    def campaign(self, given=None, logs=None, **settings):
        settings = self.ingest(logs, **settings)[0]
        catalogue = Catalogue(self.lake)
        catalogue.given = given or {}
        return catalogue.campaign(settings)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def cell(capacity_ah=2.0, **others):
    return Cycler(capacity_ah=capacity_ah, interval_s=30, **others)


def cycle(cycler, amperes=-2.0, volts=2.9):
    return cycler.rest(60).discharge_to(volts, amperes).rest(120).charge(amperes=2.0)


def life(cycles, fade=0.0):
    cycler = cell()
    for _ in range(cycles):
        cycle(cycler)
        cycler.capacity_ah -= 2.0 * fade
    return cycler


def drive(cycler, to_soc=0.3):
    while cycler.soc > to_soc:
        cycler.current(-3, 60).current(-0.5, 60)
    return cycler.rest(120)


def all_tests(campaign):
    return campaign.read([*campaign.training, *campaign.validation, *campaign.held_out])


def moments(tests):
    """Each row's mark, which `days_of_driving` hides in the last digits of its temperature."""
    return [celsius for test in tests for celsius in test.signals.temperature_c.tolist()]


def days_of_driving(folder, count):
    """A cycler's folders: each pause, drive and charge is a file."""

    def write(name, cycler):
        moment_s = folder.clock_s + 60 - 1.7e9 + pl.col(columns.TIME)
        folder.write(name, cycler, celsius=25 + 1e-12 * moment_s)

    for number in range(count):
        write(f"pauses/{number}.parquet", cell().rest(7200))
        write(f"drives/{number}.parquet", driven := drive(cell(), 0.5 - 0.01 * number))
        write(f"charges/{number}.parquet", cell(soc=driven.soc).rest(120).charge())


def test_consecutive_files_become_days_that_share_no_row(folder):
    days_of_driving(folder, 24)
    campaign = folder.campaign()
    data, held_out = campaign.training_data(), list(campaign.days(campaign.held_out))
    assert data.validation_days
    assert held_out
    assert len(data.training) < len(campaign.training) / 3

    sides = [moments(data.training), moments(data.validation_days), moments(held_out)]
    assert max(Counter(moment for side in sides for moment in side).values()) == 1
    assert set(moments(campaign.read(campaign.training))) < set(sides[0])
    assert set(moments(campaign.read(campaign.held_out))).isdisjoint(sides[0] + sides[1])
    for day in [*data.training, *held_out]:
        assert day.signals.time_s[-1] - day.signals.time_s[0] < 1.05 * DAY_S
        assert abs(np.diff(day.reference_soc)).max() < 0.015
    roles = {log.role for log in campaign.history.entries(campaign)}
    assert roles == {"training", "validation", "held-out"}


def test_a_named_drive_is_cut_out_of_its_day_with_the_pause_before_it(folder):
    days_of_driving(folder, 4)
    campaign = folder.campaign(holdout=["drives/1.parquet"])
    assert [test.name for test in campaign.held_out] == ["drives/1.parquet"]
    assert [day.name for day in campaign.days(campaign.held_out)] == [
        "pauses/1.parquet to drives/1.parquet"
    ]
    assert sorted(day.name for day in campaign.training_data().training) == [
        "charges/1.parquet to charges/3.parquet",
        "pauses/0.parquet to charges/0.parquet",
    ]


def test_validation_blocks_stay_out_of_the_training_days(folder):
    days_of_driving(folder, 3)
    campaign = folder.campaign()
    data = campaign.training_data()
    trained, validated = (
        set(moments(test[test.labelled] for test in side))
        for side in (data.training, data.validation)
    )
    assert campaign.validated_on_blocks
    assert validated
    assert trained.isdisjoint(validated)


def test_drives_are_not_joined_across_a_charge_that_was_not_logged(folder):
    for number in range(4):
        folder.write(f"{number}.parquet", drive(cell(), 0.3 + number / 20), after_s=7200)
    assert [day.joins_s for day in folder.campaign().training_data().training] == [()] * 3


@pytest.mark.parametrize(("moved", "labelled"), [(0.0, True), (0.05, False)])
def test_a_log_is_labelled_across_a_night_if_the_voltage_stood_still(folder, moved, labelled):
    folder.write("other.parquet", drive(cell()))
    folder.write("evening.parquet", evening := drive(cell(), 0.6), after_s=3 * DAY_S)
    morning = drive(cell(soc=evening.soc - moved).rest(60), 0.2)
    folder.write("morning.parquet", morning, after_s=50_000)
    [test] = [each for each in all_tests(folder.campaign()) if each.name == "evening.parquet"]
    assert test.reference_soc[-1] == pytest.approx(
        (morning if labelled else evening).soc, abs=0.001
    )


def test_a_file_is_counted_back_from_the_charge_in_the_next(folder):
    folder.write("other.parquet", drive(cell()))
    folder.write("part-full.parquet", first := drive(cell(soc=0.7)), after_s=3 * DAY_S)
    folder.write("then-charge.parquet", cell(soc=first.soc).rest(60).charge())
    [test] = [each for each in all_tests(folder.campaign()) if each.name == "part-full.parquet"]
    assert test.reference_soc[: first.rows] == pytest.approx(first.true_soc, abs=0.004)


def test_a_recharge_that_counts_too_much_still_arrives_at_full_without_a_jump(folder):
    cycler = cell().rest(60).discharge_to(3.4)
    discharged = cycler.rows
    cycler.capacity_ah *= 1.06
    folder.write("a.parquet", cycler.charge().rest(60))
    folder.write("b.parquet", drive(cell()), after_s=3 * DAY_S)
    [test] = [each for each in all_tests(folder.campaign()) if each.name == "a.parquet"]
    assert test.reference_soc[:discharged] == pytest.approx(cycler.true_soc[:discharged])
    assert test.reference_soc == pytest.approx(cycler.true_soc, abs=0.002)


def test_a_current_offset_that_leaves_the_count_short_is_taken_out_of_the_whole_cycle(folder):
    cycler = cell().rest(30).discharge_to(3.3, -0.2).charge(amperes=0.2).rest(30)
    log = cycler.log(counter=False).with_columns(pl.col(columns.CURRENT) - 0.008)
    folder.write("b.parquet", drive(cell()))
    log.write_parquet(folder.logs / "a.parquet")
    [test] = [each for each in all_tests(folder.campaign()) if each.name == "a.parquet"]
    assert test.reference_soc == pytest.approx(cycler.true_soc, abs=0.003)


def test_a_long_log_is_split_between_cycles_by_amount_and_labelled_as_it_fades(folder):
    for name in "abc":
        folder.write(f"{name}.parquet", life(1), after_s=DAY_S / 2)
    folder.write("long.parquet", aged := life(50, fade=0.003))
    campaign = folder.campaign()
    cycles = [sum(p.cycles for p in s) for s in (campaign.training, campaign.held_out)]
    assert 30 <= cycles[0] <= 40
    assert 8 <= cycles[1] <= 13

    parts = [test for test in all_tests(campaign) if test.name.startswith("long")]
    parts.sort(key=lambda test: test.signals.time_s[0])
    assert all(part.reference_soc[0] == pytest.approx(1) for part in parts)
    soc = np.concatenate([part.reference_soc for part in parts])
    assert soc == pytest.approx(aged.true_soc, abs=0.012)
    assert parts[-1].capacity_share == pytest.approx(0.86, abs=0.02)
    assert campaign.training_data().capacity_ah == 2.0
    assert Ledger(campaign.roles).describe(campaign.history.tests[-1]) == "split"


def test_cycles_keep_their_roles_as_their_log_grows(folder):
    def role_by_cycle(campaign):
        parts = [*campaign.training, *campaign.validation, *campaign.held_out]
        return {p.first_cycle + n: campaign.roles[p.id] for p in parts for n in range(p.cycles)}

    given, before = {}, {}
    for cycles in (6, 13, 30):
        folder.random, folder.clock_s = np.random.default_rng(0), 1.7e9
        folder.write("long.parquet", life(cycles))
        campaign = folder.campaign(given)
        assert before.items() <= role_by_cycle(campaign).items()
        given, before = given | campaign.roles, role_by_cycle(campaign)
    assert Counter(before.values())["held-out"] in (5, 6, 7)


def test_rows_that_trained_are_known_in_the_parts_of_a_log_that_has_grown(folder):
    folder.write("long.parquet", life(6))
    young = folder.campaign()
    folder.random, folder.clock_s = np.random.default_rng(0), 1.7e9
    folder.write("long.parquet", life(13))
    grown = folder.campaign(young.roles)

    def cycles(part):
        return set(range(part.first_cycle, part.first_cycle + part.cycles))

    ids, trained = {p.id for p in young.training}, set().union(*map(cycles, young.training))
    expected = [part for part in grown.parts if cycles(part) & trained]
    assert {part.id for part in expected} - ids, "no part was cut anew"
    assert seen_in(ids, grown.parts) == expected


def test_no_held_out_test_informs_a_training_label(tmp_path):
    def labels(held_out_ah):
        folder = Folder(tmp_path / str(held_out_ah))
        for month, capacity_ah in enumerate([2.0, 2.0, held_out_ah, held_out_ah, 0, 1.7, 1.7]):
            folder.clock_s = 1.7e9 + 30 * DAY_S * month
            log = cycle(cell(capacity_ah)) if capacity_ah else drive(cell(1.8))
            folder.random = np.random.default_rng(month)
            folder.write(f"{month}.parquet", log)
        campaign = folder.campaign(holdout=["[23].parquet"])
        shares = {test.name[0]: test.capacity_share for test in all_tests(campaign)}
        return [shares[month] for month in "01456"], shares["2"]

    (training, held_out), (again, other) = labels(1.95), labels(1.75)
    assert training == again == pytest.approx([1, 1, 0.8875, 0.85, 0.85], abs=0.01)
    assert (held_out, other) == pytest.approx((0.975, 0.875), abs=0.01)


@pytest.mark.parametrize("volts", [4.2, 4.22, 4.25])
def test_a_held_out_charge_does_not_set_the_limits_of_a_model(folder, volts):
    for number in range(3):
        folder.write(
            f"{number}.parquet", cell().rest(60).discharge_to(2.8, -1 - number), dated=False
        )
    folder.write("exam.parquet", cycle(cell(curve=charged_to(volts)), volts=2.7), dated=False)
    campaign = folder.campaign(holdout=["exam*"])
    assert campaign.training_data().voltage_limits_v == pytest.approx((2.8, 4.2), abs=0.06)
    assert campaign.training_data().voltage_limits_v[1] == 4.2


def test_a_held_out_cycle_of_a_long_log_does_not_set_the_limits_of_a_model(tmp_path):
    def campaign(odd_cycle):
        cycler, folder = cell(), Folder(tmp_path / str(odd_cycle))
        for number in range(10):
            is_odd = number == odd_cycle
            cycler.rest(60).discharge_to(2.65 if is_odd else 2.9).charge(4.2 + 0.03 * is_odd)
        folder.write("long.parquet", cycler)
        folder.ingest()
        [test] = Catalogue(folder.lake).tests
        cycles = Part.each_cycle(test)
        roles = {part.id: "held-out" if part.first_cycle >= 8 else "training" for part in cycles}
        return folder.campaign(roles)

    assert campaign(9).history.voltage_limits_v[1] == 4.23
    assert campaign(9).voltage_limits_v == pytest.approx(campaign(None).voltage_limits_v, abs=0.011)


def test_a_pulse_test_that_moves_on_slowly_is_no_drive_to_hold_out(folder):
    hppc = Cycler(interval_s=5).rest(60)
    for _ in range(9):
        hppc.current(-4, 30).rest(40).current(-2 / 3, 900).rest(1800)
    folder.write("hppc.parquet", hppc, dated=False)
    folder.write("drive.parquet", drive(cell()), dated=False)
    campaign = folder.campaign()
    assert [part.duty for part in (*campaign.training, *campaign.held_out)] == ["pulses", "drive"]


SISTERS = {
    "empty": [Cycler(soc).rest(60).discharge_to(2.7, -0.4) for soc in (1, 0.6)],
    "rest": [Cycler(soc).rest(60).current(-2, s).rest(3600) for soc, s in ((1, 1800), (0.75, 900))],
    "start": [under_load(1, -3, 0.01), under_load(1, -5, 0.04)],
}


@pytest.mark.parametrize("anchor", SISTERS)
@pytest.mark.parametrize(("held_out", "is_labelled"), [("taker", True), ("giver", False)])
def test_a_held_out_test_takes_an_anchor_from_a_sister_but_gives_none(
    folder, anchor, held_out, is_labelled
):
    for name, cycler in zip(("giver", "taker"), SISTERS[anchor], strict=True):
        folder.write(f"{name}.parquet", cycler, dated=False)
    campaign = folder.campaign(holdout=[f"{held_out}*"])
    [taker] = [test for test in all_tests(campaign) if test.name == "taker.parquet"]
    assert taker.labelled.any() == is_labelled


@pytest.mark.parametrize(("celsius", "amperes"), [(0, -2), (None, -2), (25, -5)])
def test_neither_cold_nor_a_heavy_load_is_taken_for_fade(folder, celsius, amperes):
    for number in range(3):
        folder.write(f"{number}.parquet", cycle(cell()), DAY_S, None if celsius is None else 25)
    for number in range(3, 6):
        early_cut_off = cell(ohm=0.6 / -amperes).rest(60).discharge_to(2.9, amperes).rest(900)
        assert early_cut_off.soc > 0.15
        folder.write(f"{number}.parquet", early_cut_off, 20 * DAY_S, celsius)
    assert {test.capacity_share for test in all_tests(folder.campaign())} == {1}


def test_drives_alone_show_fade_by_the_voltage_at_which_they_rest(folder):
    for number, (capacity_ah, to_soc) in enumerate(
        [(2, 0.08), (2, 0.12), (2, 0.16), (2, 0.2), (1.8, 0.15), (1.8, 0.13), (1.8, 0.17)]
    ):
        after_s = DAY_S * (100 if number == 4 else 1)
        folder.write(f"{number}.parquet", drive(cell(capacity_ah), to_soc).rest(900), after_s)
    campaign = folder.campaign(holdout=["[456].parquet"])
    assert [t.capacity_share for t in campaign.read(campaign.held_out)] == pytest.approx(
        [0.9] * 3, abs=0.005
    )


@pytest.mark.parametrize(("step_ah", "is_applied"), [(0.04, False), (0.15, True)])
def test_only_a_large_fade_is_applied_where_most_tests_have_no_date(folder, step_ah, is_applied):
    for number in range(4):
        folder.write(f"check{number}.parquet", cycle(cell(2 - number * step_ah)), 10 * DAY_S)
        folder.write(f"drive{number}.parquet", drive(cell(), 0.2 + number / 10), dated=False)
    campaign = folder.campaign(holdout=["drive0*"])
    shares = [t.capacity_share for t in sorted(all_tests(campaign), key=lambda test: test.name)]
    checks = [1 - is_applied * number * step_ah / 2 for number in range(4)]
    assert shares == pytest.approx([*checks, 1, 1, 1, 1], abs=0.01)


def test_a_worn_out_cell_is_left_out_unless_it_is_named(folder):
    folder.write("first.parquet", life(24, fade=0.02))
    folder.write("last.parquet", cycle(cycle(cell(1.0))))
    campaign = folder.campaign()
    assert min(test.capacity_share for test in all_tests(campaign)) > 0.68
    assert any("Left out" in remark for remark in campaign.remarks)
    named = folder.campaign(holdout=["last.parquet"])
    assert named.read(named.held_out)[0].capacity_share == pytest.approx(0.5, abs=0.02)


def test_whole_cells_are_held_out_and_validate_each_with_its_own_capacity(folder):
    capacities_ah = {"cell 1": 2.0, "cell 2": 2.0, "cell 3": 2.0, "cell 4": 2.0, "cell 5": 1.8}
    for name, capacity_ah in capacities_ah.items():
        folder.write(f"{name}/drive.parquet", drive(cell(capacity_ah)), dated=False)
        folder.write(f"{name}/check.parquet", cycle(cell(capacity_ah)), dated=False)
    campaign = folder.campaign()
    sides = campaign.training, campaign.validation, campaign.held_out
    assert [sorted(Counter(p.test.cell for p in side).values()) for side in sides] == [
        [2] * 3,
        [2],
        [2],
    ]
    for test in all_tests(campaign):
        assert test.capacity_ah == pytest.approx(capacities_ah[test.cell], abs=0.02)


@pytest.mark.parametrize("worn_ah", [[1.7], [1.7, 1.7, 1.6]])
def test_worn_cells_in_training_do_not_make_a_young_one_larger_than_its_rating(folder, worn_ah):
    capacities_ah = {f"cell {n}": ah for n, ah in enumerate([2.0, *worn_ah], 1)}
    for name, capacity_ah in capacities_ah.items():
        folder.write(f"{name}/check.parquet", cycle(cell(capacity_ah)), dated=False)
    folder.ingest()
    for test, labels in at_present_capacity(Catalogue(folder.lake).tests).items():
        assert labels.capacities_ah[0] == pytest.approx(capacities_ah[test.cell], abs=0.02)


def test_a_sample_of_many_tests_keeps_the_rare_ones_and_its_bounds(folder):
    for number in range(40):
        folder.write(f"{number}.parquet", drive(cell(), 0.1 + number / 100), dated=False)
    folder.write("cold.parquet", drive(cell(ohm=0.1)), celsius=-10, dated=False)
    folder.write("charge.parquet", cell(soc=0.2).charge(), dated=False)
    campaign = folder.campaign(training_rows=1500)
    training = campaign.training_data().training
    assert 1300 < sum(len(test.signals) for test in training) <= 1500
    assert {"cold.parquet", "charge.parquet"} < {test.name for test in training}
    assert len(campaign.sample(campaign.held_out)) < len(campaign.held_out) <= 9


def test_a_packs_tests_reach_training_as_one_cells(folder):
    for number in range(3):
        folder.write(f"{number}.parquet", drive(cell(), number / 10), dated=False, volts=12)
    data = folder.campaign(cells_in_series=12).training_data()
    assert fit_estimator("coulomb", data, Settings()).card.cells_in_series == 12
    assert data.training[0].signals.voltage_v[0] == pytest.approx(4.11, abs=0.01)


@pytest.mark.parametrize(
    ("other", "stated_ah", "words"),
    [
        (cell(1.9), 2.0, None),
        (cell(1.9), 4.0, "no log gives more than 1.9"),
        (cell(1.0), 2.0, "If they are different cell types"),
    ],
)
def test_ingest_doubts_a_stated_capacity_or_a_mix_of_cells(folder, other, stated_ah, words):
    folder.write("a.parquet", cycle(cell()), dated=False)
    folder.write("b.parquet", cycle(other, -1.5, 2.8), dated=False)
    remarks = folder.ingest(capacity_ah=stated_ah)[1].remarks
    assert words in remarks[-1] if words else remarks == []


def test_an_unlabelled_log_that_runs_far_below_the_others_is_set_aside(folder):
    folder.write("a.parquet", cycle(cell()), dated=False)
    folder.write("b.parquet", cell(soc=0.2, curve=LFP).discharge_to(2.0), dated=False)
    assert "of another type of cell, since it runs down to" in folder.ingest()[1].ingested[1].reason


def test_label_convert_the_lake_training_and_health_agree_on_a_faded_cell(folder, command):
    folder.write("life.parquet", aged := life(16, fade=0.015))
    [path], campaign = folder.logs.iterdir(), folder.campaign()
    with pytest.warns(socpipe.LogWarning, match="a share of the present capacity"):
        soc = socpipe.label(socpipe.read(path), 2.0)[columns.REFERENCE_SOC].to_numpy()
    assert soc == pytest.approx(aged.true_soc, abs=0.012)

    assert command("convert", path, "out.parquet", "--capacity-ah", 2)[0] == 0
    catalogue = Catalogue(folder.lake)
    for frame in pl.read_parquet("out.parquet"), catalogue.read(catalogue.tests[0]):
        assert frame[columns.REFERENCE_SOC].to_list() == soc.tolist()
    # Training differs only in that its labels may not draw on the held-out cycles.
    parts = sorted(all_tests(campaign), key=lambda test: test.signals.time_s[0])
    assert np.concatenate([p.reference_soc for p in parts]) == pytest.approx(soc, abs=0.02)

    given_ah = measure_cycles("cell", folder.lake.logs([path])).frame["discharge_capacity_ah"]
    counted_ah = np.array(catalogue.labels[catalogue.tests[0]].capacities_ah[:16])
    assert counted_ah / 2.0 == pytest.approx(given_ah.to_numpy() / given_ah[0], abs=0.002)


def empty_soc(frame):
    """The label at the end of each discharge."""
    voltage_v = pl.col(columns.VOLTAGE)
    ends = frame.filter(voltage_v < voltage_v.min() + 0.02)
    return ends[columns.REFERENCE_SOC].to_numpy()


def test_dresdens_young_and_old_cells_are_both_empty_at_zero_without_dates(folder, real_data):
    for age, loads in ("young", "58"), ("old", "128"):
        for path in real_data.glob(f"dresden/{age}/[{loads}]_3_0*"):
            (folder.logs / age).mkdir(parents=True, exist_ok=True)
            (folder.logs / age / path.name).symlink_to(path)
    campaign = folder.campaign(capacity_ah=3.14, holdout=["old/*"])
    catalogue, tests = campaign.history, all_tests(campaign)
    assert len(tests) == len(catalogue.tests) == 5
    for test in tests:
        assert test.reference_soc.min() == pytest.approx(0, abs=0.02), test.name
        assert test.capacity_ah == pytest.approx(3.14 if "young" in test.name else 2.05, abs=0.04)
    for test in catalogue.tests:
        assert empty_soc(catalogue.read(test)) == pytest.approx(0, abs=0.02), test.name


@pytest.mark.parametrize("day", ["12_23_10", "2_3_11"])
def test_a_worn_cs2s_workbook_alone_ends_its_discharges_at_zero_and_says_why(real_data, day):
    log = read_log(real_data / f"calce_cs2/CS2_37/CS2_37_{day}.xlsx").frame
    with pytest.warns(socpipe.LogWarning, match="present capacity|no log gives more"):
        ends = empty_soc(socpipe.label(log, 1.1))
    assert np.median(abs(ends)) < 0.01
    assert abs(ends).max() < 0.06


def test_a_cs2s_share_follows_the_cyclers_own_counter(folder, real_data):
    paths = list(real_data.glob("calce_cs2/CS2_37/CS2_37_8_*"))
    campaign = folder.campaign(logs=paths, capacity_ah=1.1)
    table = pl.read_csv(next(real_data.glob("capacity_tables/CS2_37*")))
    counted_ah = table.select(pl.col("^.*capacity.*$")).to_series()
    parts = [*campaign.training, *campaign.validation, *campaign.held_out]
    [last] = campaign.read([max(parts, key=lambda part: part.clock_s[1])])
    assert last.capacity_share == pytest.approx(counted_ah[50] / counted_ah[0], abs=0.01)
    assert np.nanmin(last.reference_soc) == pytest.approx(1 - counted_ah[0] / 1.1, abs=0.01)


def test_panasonics_aged_chain_is_six_percent_faded_and_its_cold_tests_hardly(folder, real_data):
    between, aged = (real_data / "panasonic_18650pf" / name for name in ("between_drives", "aged"))
    paths = [*between.glob("*/*Charge*"), *between.glob("25degC/*HPPC*"), *aged.glob("*Charge*")]
    campaign = folder.campaign(logs=paths, capacity_ah=2.9, holdout=["*3958*"])
    shares = {test.name.split()[1]: test.capacity_share for test in all_tests(campaign)}
    assert shares["3416_Charge4.mat"] == pytest.approx(1, abs=0.02)
    assert shares["3686_Charge5.mat"] == pytest.approx(0.975, abs=0.015)
    assert shares["3958_Charge3.mat"] == pytest.approx(0.94, abs=0.015)
    assert shares["4020_Charge3.mat"] == pytest.approx(0.9, abs=0.015)
