import runpy

import numba
import numpy as np
import psutil

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled


def test_code_compiles_where_neither_the_install_nor_the_home_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # Not even root can make a folder where a file is.
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "step.py").write_text(
        "from socpipe.runtime.compiled import compiled\n@compiled\ndef double(x): return 2 * x"
    )
    double = runpy.run_path(str(tmp_path / "step.py"))["double"]
    assert (double(21), double.for_python.stats.cache_path) == (42, None)


@compiled
def ones(count) -> Array:
    return np.zeros_like(np.empty(count)) + 1


@compiled
def first_of_ones(count):
    return ones(count)[0]


def test_an_array_that_a_callee_made_is_freed():
    first_of_ones(1)
    before = psutil.Process().memory_info().rss
    assert sum(first_of_ones(1_000_000) for _ in range(100)) == 100
    assert psutil.Process().memory_info().rss - before < 200e6
