import pytest

from socpipe.errors import UsageError
from socpipe.settings import glob_matches, load_settings


@pytest.mark.parametrize(
    ("stored", "flags", "place"),
    [
        ("seed = 1", {"seed": -1}, "--seed"),
        ("", {"holdout": [3]}, "--holdout"),
        ("seed = -1", {"effort": 1}, "FILE, seed"),
        ("[search]\nmethod = 'luck'", {"search": {"trials": 3}}, "FILE, search.method"),
        ("[gru]\nunit = 3", {"gru": {"updates": 3}}, "FILE, gru.unit"),
        ("[gru]\nupdates = 3", {"gru": {"updates": 0}}, "gru.updates"),
        ("", {"logs": {"*": {"start_soc": 2}}}, "logs.*.start_soc"),
    ],
)
def test_a_wrong_setting_is_named_where_it_was_given(stored, flags, place, tmp_path):
    path = tmp_path / "socpipe.toml"
    path.write_text(stored)
    with pytest.raises(UsageError) as refusal:
        load_settings(path, **flags)
    assert str(refusal.value).startswith(place.replace("FILE", str(path)) + ": ")


def test_one_text_serves_where_a_list_is_wanted(tmp_path):
    (path := tmp_path / "socpipe.toml").write_text('holdout = "*US06*"\nmodel = "ekf"')
    assert (load_settings(path).holdout, load_settings(path).model) == (("*US06*",), ("ekf",))
    assert load_settings(holdout="*UDDS*").holdout == ("*UDDS*",)


@pytest.mark.parametrize(
    ("glob", "name", "matches"),
    [
        ("*us06*", "25C/551_US06.CSV", True),
        ("cell [2].csv", "lab/cell [2].csv", True),
        ("*[25C]*", "drive [25C].csv", True),
        ("cell[12].csv", "cell2.csv", True),
        ("cell[12].csv", "cell3.csv", False),
        ("cell[[]1].csv", "cell[1].csv", True),
        ("lab\\*.csv", "lab/a.csv", True),
        ("pr\u00fcfung*", "pru\u0308fung.csv", True),
        ("US06", "551_US06.csv", False),
    ],
)
def test_a_glob_ignores_letter_case_and_takes_brackets_either_way(glob, name, matches):
    assert glob_matches(glob, name) is matches


@pytest.mark.parametrize(
    "stored",
    ["seed = " + "[" * 5000 + "]" * 5000, "x = " + "{a=" * 5000, "[" + "a." * 50_000 + "a]"],
    ids=["lists", "tables", "keys"],
)
def test_endless_nesting_is_a_wrong_call(stored, tmp_path):
    (path := tmp_path / "socpipe.toml").write_text(stored)
    with pytest.raises(UsageError, match="nests lists or tables"):
        load_settings(path)
