import pytest

from socpipe.data_contracts import Suites
from socpipe.pipeline.ingest import check_files
from socpipe.settings import Settings


@pytest.mark.parametrize(
    ("glob", "capacity_ah", "limits_v"),
    [
        ("lg_hg2/drive_cycles/n[12]0degC/*[4S].*", 3.0, (2.8, 4.2)),
        ("lg_hg2/digatron/*/*_C*", 3.0, (2.8, 4.2)),
        ("panasonic_18650pf/drive_cycles/*/*US06*", 2.9, (2.5, 4.2)),
        ("calce_20r/0C/*DST*", 2.0, (2.5, 4.2)),
        ("calce_a123/[05]*/*", 1.1, (2.0, 3.6)),
        ("calce_cs2/*/*_2_3_11*", 1.1, (2.7, 4.2)),
    ],
)
def test_sound_real_logs_pass_without_a_warning_and_show_their_limits(
    real_data, glob, capacity_ah, limits_v
):
    paths = list(real_data.glob(glob))
    result = check_files(paths, Settings(capacity_ah=capacity_ah), Suites())
    assert [(log.file, log.reason) for log in result.quarantined] == []
    assert [log.warnings for log in result.ingested] == [[]] * len(paths)
    assert result.voltage_limits_v == pytest.approx(limits_v, abs=0.05)
