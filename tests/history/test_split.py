from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe.errors import UsageError
from socpipe.history.split import Candidate, split_tests


def lab(temperatures_c, profiles=("udds", "us06", "la92", "mixed")):
    return [
        Candidate(f"{c}{profile}", (f"{c}C/{profile}.csv",), c)
        for c in temperatures_c
        for profile in profiles
    ]


def with_role(split, role, tests):
    return [test for test in tests if split.roles[test.id] == role]


def remembering(tests, split):
    return [replace(test, earlier_role=split.roles.get(test.id)) for test in tests]


def test_globs_hold_out_exactly_the_tests_that_they_name():
    tests = lab([0, 25])
    split = split_tests(tests, ["*udds*", "25C/us06.csv"])
    assert {t.id for t in with_role(split, "held-out", tests)} == {"0udds", "25udds", "25us06"}


def test_a_glob_finds_a_test_by_its_duplicates_name():
    tests = [*lab([25]), Candidate("twin", ("a.parquet", "raw/b.csv"), 25)]
    assert split_tests(tests, ["b.csv"]).roles["twin"] == "held-out"


def test_the_default_holds_out_a_fifth_and_no_temperature_twice():
    tests = lab([-10, 0, 10, 25, 40], "abcde")
    held_out = with_role(split_tests(tests), "held-out", tests)
    assert sorted(test.temperature_c for test in held_out) == [-10, 0, 10, 25, 40]


def test_41_tests_at_six_temperatures_give_one_validation_test_at_each():
    tests = lab([-20, -10, 0, 10, 25, 40], [*"abcdefg", "udds"])[1:]
    validation = with_role(split_tests(tests, ["udds.csv"]), "validation", tests)
    assert sorted(test.temperature_c for test in validation) == [-20, -10, 0, 10, 25, 40]


def test_with_one_test_a_temperature_the_middle_one_is_held_out():
    tests = lab([0, 25, 45], ["dst"])
    assert [t.temperature_c for t in with_role(split_tests(tests), "held-out", tests)] == [25]


@pytest.mark.parametrize(("left", "on_blocks"), [(7, True), (8, False)])
def test_fewer_than_eight_tests_validate_on_blocks_and_say_so(left, on_blocks):
    split = split_tests(lab([25], ["udds", *"abcdefgh"[:left]]), ["udds.csv"])
    assert ("validation" not in split.roles.values()) == on_blocks
    assert any("blocks" in remark for remark in split.remarks) == on_blocks


def test_leaving_out_a_temperature_holds_out_all_its_tests():
    tests = lab([0, 10, 25])
    held_out = with_role(split_tests(tests, leave_out_temperature_c=10), "held-out", tests)
    assert [test.temperature_c for test in held_out] == [10] * 4


def test_an_earlier_hold_out_stays_beside_a_new_one_and_is_named():
    tests = lab([25])
    split = split_tests(remembering(tests, split_tests(tests, ["udds.csv"])), ["us06.csv"])
    assert {test.id for test in with_role(split, "held-out", tests)} == {"25udds", "25us06"}
    assert "25C/udds.csv" in split.remarks[0]


def test_holding_out_every_training_test_turns_validation_tests_to_training():
    tests = [
        Candidate("a", ("a",), 25, "training"),
        Candidate("b", ("b",), 25, "validation"),
    ]
    assert split_tests(tests, ["a"]).roles == {"a": "held-out", "b": "training"}


@pytest.mark.parametrize(
    ("tests", "asked", "error", "words"),
    [
        (lab([25]), {"holdout": ["*udds*", "*FUDS*"]}, UsageError, r"'\*FUDS\*' matches no"),
        (lab([25]), {"holdout": ["*"]}, UsageError, "none is left to learn from"),
        (lab([0, 25]), {"leave_out_temperature_c": 40}, UsageError, "are 0, 25"),
    ],
)
def test_a_split_that_cannot_be_made_says_why(tests, asked, error, words):
    with pytest.raises(error, match=words):
        split_tests(tests, **asked)


def test_a_lone_test_trains_and_a_data_sheet_may_be_scored_on_everything():
    assert split_tests([]).roles == {}
    assert split_tests(lab([25], "a")).roles == {"25a": "training"}
    assert set(split_tests(lab([25]), ["*"], has_data_sheet=True).roles.values()) == {"held-out"}


def of_duty(duty, count):
    return [Candidate(f"{duty}{n}", (f"{duty}{n}",), 25, duty=duty) for n in range(count)]


def test_logs_without_labels_are_held_out_beside_the_labelled_and_never_validate():
    tests = [*of_duty("drive", 10), *of_duty("unlabelled", 20)]
    split = split_tests(tests)
    assert Counter(t.duty for t in with_role(split, "held-out", tests)) == {
        "drive": 2,
        "unlabelled": 4,
    }
    assert {t.duty for t in with_role(split, "validation", tests)} == {"drive"}


@pytest.mark.parametrize(
    ("other", "role"), [("steady discharge", "held-out"), ("unlabelled", "training")]
)
def test_the_only_drive_is_held_out_if_other_labelled_discharges_can_teach(other, role):
    assert split_tests([*of_duty("drive", 1), *of_duty(other, 3)]).roles["drive0"] == role


temperatures = st.lists(st.sampled_from([None, -10, 0, 25, 40]), min_size=2, max_size=40)


def numbered(temperatures_c):
    return [Candidate(str(n), (f"{n}.csv",), c) for n, c in enumerate(temperatures_c)]


@given(temperatures)
def test_the_order_of_the_tests_does_not_matter(temperatures_c):
    tests = numbered(temperatures_c)
    assert split_tests(tests) == split_tests(tests[::-1])


@given(temperatures)
def test_validation_never_takes_a_temperatures_only_training_test(temperatures_c):
    tests = numbered(temperatures_c)
    split = split_tests(tests)
    trained = {test.temperature_c for test in with_role(split, "training", tests)}
    assert {test.temperature_c for test in with_role(split, "validation", tests)} <= trained


@given(temperatures)
def test_held_out_and_validation_roles_stick_as_tests_arrive_one_by_one(temperatures_c):
    tests = numbered(temperatures_c)
    split = split_tests(tests[:2])
    for count in range(3, len(tests) + 1):
        later = split_tests(remembering(tests[:count], split))
        assert all(
            later.roles[id] == role for id, role in split.roles.items() if role != "training"
        )
        assert split_tests(remembering(tests[:count], later)).roles == later.roles
        split = later


def test_shares_hold_as_a_lab_grows_one_test_at_a_time():
    tests = numbered([0, 25, 40] * 20)
    split = split_tests(tests[:2])
    for count in range(3, 61):
        split = split_tests(remembering(tests[:count], split))
    assert Counter(split.roles.values()) == {"held-out": 12, "validation": 7, "training": 41}
    assert {test.temperature_c for test in with_role(split, "held-out", tests)} == {0, 25, 40}
    assert {test.temperature_c for test in with_role(split, "validation", tests)} == {0, 25, 40}


def test_the_split_goes_by_amount_and_leaves_a_giant_test_to_learn_from():
    tests = [Candidate("giant", ("giant",), amount=50), *numbered([None] * 3)]
    split = split_tests(tests)
    assert split.roles["giant"] == "training"
    assert with_role(split, "held-out", tests)


def test_many_charges_never_stand_in_for_a_drive_to_score_on():
    charges = [Candidate(f"c{n}", (f"c{n}",), 25, duty="charge") for n in range(30)]
    slow = [Candidate(f"s{c}", (f"s{c}",), c, duty="slow discharge") for c in (0, 25, 45)]
    tests = [*charges, *slow, *lab([0, 25, 45], ["dst"])]
    split = split_tests(tests)
    assert Counter(t.duty for t in with_role(split, "held-out", tests)) == {"charge": 6, "drive": 1}
    assert "validation" not in split.roles.values()


def of_cells(temperatures_by_cell):
    return [
        replace(test, id=cell + test.id, cell=cell)
        for cell, temperatures_c in temperatures_by_cell.items()
        for test in lab(temperatures_c)
    ]


def test_a_cell_that_alone_has_its_temperature_is_not_held_out_whole():
    tests = of_cells({"A": [0], "B": [25], "C": [45]})
    assert {t.cell for t in with_role(split_tests(tests), "training", tests)} == set("ABC")


def test_new_tests_of_a_held_out_cell_are_held_out_too():
    first, tests = (of_cells(dict.fromkeys("ABC", each)) for each in ([25], [25, 0]))
    split = split_tests(first)
    [cell] = {test.cell for test in with_role(split, "held-out", first)}
    held_out = with_role(split_tests(remembering(tests, split)), "held-out", tests)
    assert held_out == [test for test in tests if test.cell == cell]
