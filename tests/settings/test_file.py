import pytest

from socpipe.errors import UsageError
from socpipe.settings import load_settings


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
