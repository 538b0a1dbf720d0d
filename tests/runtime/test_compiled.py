import os
import runpy
import shutil
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import psutil

from socpipe.arrays import Array
from socpipe.flows import compile_ahead
from socpipe.runtime import compiled as compiling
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


def test_once_the_filter_is_compiled_ahead_no_process_is_started(monkeypatch):
    command = [sys.executable, "-m", compile_ahead.__name__, str(os.getpid())]
    subprocess.run(command, check=True)
    monkeypatch.delattr(subprocess, "Popen")
    compile_ahead.compile_ahead()


def test_the_process_that_compiles_ahead_ends_with_a_killed_command(tmp_path):
    code = f"""import os, psutil, subprocess, {compile_ahead.__name__} as module
subprocess.DEVNULL = None
module.compile_ahead()
os._exit(8 + len(psutil.Process().children()))"""
    # Its output ends only when the other process has.
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run([sys.executable, "-c", code], env=empty, capture_output=True)
    assert (ran.returncode, ran.stderr) == (9, b"")
    assert not list(tmp_path.glob("*/*run_fused*.nbc"))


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


def test_a_change_to_any_file_of_the_runtime_compiles_everything_anew(tmp_path, monkeypatch):
    shutil.copytree(compiling._PACKAGE / "runtime", tmp_path / "runtime")
    shutil.copy(compiling._PACKAGE / "signals.py", tmp_path)
    monkeypatch.setattr(compiling, "_PACKAGE", tmp_path)
    files, digests = [tmp_path / "signals.py", *tmp_path.glob("runtime/*.py")], set()
    for file in files:
        file.write_bytes(file.read_bytes() + b"\n")
        digests.add(compiling._digest.__wrapped__(tmp_path / "runtime" / "ecm.py"))
    assert len(digests) == len(files)


class Line(NamedTuple):
    slopes: Array
    is_offset: bool


class Model(NamedTuple):
    lines: tuple[Line, ...]
    last: Line
    offset: float


@compiled
def add_line(line, offset, sums):
    for k in range(len(sums)):
        sums[k] += line.slopes[k] + (offset if line.is_offset else 0)


@compiled
def add_lines(model, sums):
    for k in range(len(model.lines)):
        add_line(model.lines[k], 100, sums)
    add_line(model.last, 1000, sums)
    model.last.slopes[0] = model.offset
    add_line(model.last, 0, sums)


@compiled
def sums_of(model):
    sums = np.zeros(2)
    add_lines(model, sums)
    return sums


def test_a_callee_reads_and_writes_the_callers_model():
    lines = Line(np.ones(2), True), Line(np.arange(2.0), False)
    model = Model(lines, Line(np.ones(2), True), 7.0)
    assert sums_of(model).tolist() == [1109, 1104]
    assert model.last.slopes.tolist() == [7, 1]
