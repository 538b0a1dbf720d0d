import runpy

import numba


def test_code_compiles_where_neither_the_install_nor_the_home_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # Not even root can make a folder where a file is.
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "step.py").write_text(
        "from socpipe.features.compiled import compiled\n@compiled\ndef double(x): return 2 * x"
    )
    double = runpy.run_path(str(tmp_path / "step.py"))["double"]
    assert (double(21), double.stats.cache_path) == (42, None)
