"""What the C asks of the machine that it runs on."""

import re
import subprocess

import pytest

from socpipe.export import export_model
from tests.export.models import fitted
from tests.export.running import STRICT, origin

LIBM = "asinh|cos|exp|expm1|fabs|fmax|fmin|log|log1p|pow|sin|sincos|sqrt|tanh"


def run(folder, *command):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module", params=["fused", "fused on gpr", "fnn", "ekf"])
def built(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    stated = export_model(fitted(request.param), origin(), "c", folder).footprint
    (folder / "cell.c").write_text('#include "socpipe.h"\nsocpipe_state cell;\n')
    flags = ("-Os", "-fstack-usage", "-fno-stack-protector")
    run(folder, "gcc", *STRICT, *flags, "-c", "socpipe.c", "cell.c")
    return folder, stated


def sizes(folder, name):
    return list(map(int, run(folder, "size", name).splitlines()[1].split()[:3]))


def test_it_needs_only_libm_and_shows_only_its_interface(built):
    declared = re.findall(r"^\w+ (socpipe_\w+)\(", (built[0] / "socpipe.h").read_text(), re.M)
    assert {"socpipe_init", "socpipe_step"} < set(declared)
    symbols = [line.split()[-2:] for line in run(built[0], "nm", "-g", "socpipe.o").splitlines()]
    assert [name for kind, name in symbols if kind != "U"] == sorted(declared)
    for name in (name for kind, name in symbols if kind == "U"):
        assert re.fullmatch(rf"({LIBM})f?|memset|memcpy|_GLOBAL_OFFSET_TABLE_", name)


def test_it_has_no_global_state_and_the_stated_size_of_its_struct_is_exact(built):
    folder, stated = built
    assert sizes(folder, "socpipe.o")[1:] == [0, 0]
    assert sum(sizes(folder, "cell.o")[1:]) == stated.state_bytes


def test_the_stated_flash_and_stack_are_near_what_the_compiler_makes(built):
    folder, stated = built
    assert stated.table_bytes < sizes(folder, "socpipe.o")[0] < stated.flash_bytes
    frames = map(int, re.findall(r"\t(\d+)\t", (folder / "socpipe.su").read_text()))
    assert stated.stack_bytes / 3 < sum(frames) < 1.5 * stated.stack_bytes


def test_fused_of_the_default_size_fits_256_kb_of_flash_and_8_kb_of_ram(tmp_path):
    stated = export_model(fitted("fused"), origin(), "c", tmp_path).footprint
    assert stated.flash_bytes < 256 * 1024
    assert stated.ram_bytes < 8 * 1024


def test_fast_math_is_refused_because_it_would_let_a_nan_in(tmp_path):
    export_model(fitted("fnn"), origin(), "c", tmp_path)
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        run(tmp_path, "gcc", "-ffast-math", "-fsyntax-only", "socpipe.c")
    assert "Compile without -ffast-math" in refusal.value.stderr
