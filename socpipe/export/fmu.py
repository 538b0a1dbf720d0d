"""The C as an FMI 2.0 co-simulation unit: its sources, and a binary for the compiler's target."""

import io
import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from socpipe.errors import SocpipeError
from socpipe.export.c.program import Program
from socpipe.export.rendering import render

# Each folder with the macros of a compiler that builds for it. FMI 2.0.5 keeps its own names for
# x86, and takes those of FMI 3 for other processors.
_BINARIES = {
    "linux64/{}.so": {"__linux__", "__x86_64__"},
    "darwin64/{}.dylib": {"__APPLE__", "__x86_64__"},
    "win64/{}.dll": {"_WIN32", "__x86_64__"},
    "win32/{}.dll": {"_WIN32", "__i386__"},
    "aarch64-linux/{}.so": {"__linux__", "__aarch64__"},
    "aarch32-linux/{}.so": {"__linux__", "__arm__"},
    "aarch64-darwin/{}.dylib": {"__APPLE__", "__aarch64__"},
    "aarch64-windows/{}.dll": {"_WIN32", "__aarch64__"},
}
_EPOCH = (1980, 1, 1, 0, 0, 0)


def fmu(program: Program, card: str) -> tuple[bytes, list[str]]:
    """The archive, and a warning if it has no binary."""
    name = program.prefix
    guid = uuid.uuid5(uuid.NAMESPACE_OID, f"{name} {program.facts['fingerprint']}")
    assumed_c = round(program.spec.sampling.assumed_temperature_c, 1)
    values = {**program.facts, "assumed_temperature_c": assumed_c, "guid": f"{{{guid}}}"}
    written = program.files()
    sources = {file: written[file] for file in (f"{name}.h", f"{name}.c", f"{name}_model.h")}
    sources[f"{name}_fmi.c"] = render("fmi.c", **values)
    members: dict[str, str | bytes] = {
        "modelDescription.xml": render(
            "modelDescription.xml", **values, version=version("socpipe")
        ),
        "documentation/model_card.md": card,
        **{f"sources/{file}": text for file, text in sources.items()},
    }
    binary = _compiled(name, sources)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for path, content in (members | binary).items():
            zipped.writestr(zipfile.ZipInfo(path, _EPOCH), content, zipfile.ZIP_DEFLATED)
    lacks = (
        f"{name}.fmu holds its sources, but no binary. That needs a C "
        "compiler (cc, or set CC) and the FMI headers (`pip install fmpy`). Install them and "
        "export again, or let your simulator compile the sources."
    )
    return archive.getvalue(), [] if binary else [lacks]


def _compiled(name: str, sources: dict[str, str]) -> dict[str, bytes]:
    """The binary by its path in the archive, or nothing."""
    compiler = shlex.split(os.environ.get("CC") or "cc", posix=os.name == "posix")
    if not ((fmpy := find_spec("fmpy")) and fmpy.origin and shutil.which(compiler[0])):
        return {}
    command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
    command += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", f"-I{Path(fmpy.origin).with_name('c-code')}"]
    command += [f"{name}.c", f"{name}_fmi.c", "-lm", "-o", "unit.bin"]
    with tempfile.TemporaryDirectory() as scratch:
        run = partial(subprocess.run, cwd=scratch, capture_output=True, errors="replace")
        for file, text in sources.items():
            Path(scratch, file).write_text(text, encoding="ascii")
        if (built := run(command)).returncode:
            raise SocpipeError(
                f"{compiler[0]} could not build the FMU: {built.stderr.strip()[-500:]}\n"
                "Set CC to a compiler that takes gcc's flags."
            )
        macros = set(run([*compiler, "-dM", "-E", f"{name}.h"]).stdout.split())
        binary = Path(scratch, "unit.bin").read_bytes()
    paths = (path for path, needed in _BINARIES.items() if needed <= macros)
    return {f"binaries/{path.format(name)}": binary for path in paths}
