import polars as pl
import pytest

import socpipe
from socpipe.notebook import as_polars


def test_a_table_without_a_column_is_refused_with_a_function_that_exists():
    table = pl.DataFrame({"test_time_second": [0.0], "Voltage": [3.7]})
    with pytest.raises(socpipe.SocpipeError, match="voltage_volt, current_ampere") as refusal:
        as_polars(table)
    assert str(refusal.value).rpartition("socpipe.")[2].rstrip(".") in socpipe.__all__
