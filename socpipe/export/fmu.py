"""The C as an FMI 2.0 co-simulation unit: its sources, and a binary for this machine."""

import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from socpipe.errors import SocpipeError
from socpipe.export.c.program import Program
from socpipe.export.rendering import render
from socpipe.export.vectors import TOLERANCE

_BINARIES = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}
_EPOCH = (1980, 1, 1, 0, 0, 0)


class _Variable(NamedTuple):
    name: str
    unit: str
    meaning: str
    start: float | None = None
    """Only an input has one."""


def fmu(program: Program, card: str) -> tuple[bytes, list[str]]:
    """The archive, and a warning if it has no binary."""
    name, valid = program.prefix, program.card.valid_range
    variables = [
        # 0 V is an absurd reading: nothing is estimated until the input is set.
        _Variable("voltage_v", "V", "The cell's terminal voltage", 0.0),
        _Variable("current_a", "A", "Positive current charges the cell", 0.0),
        _Variable(
            "temperature_c",
            "degC",
            "Of the cell's surface" if valid.temperature_c else "Not used",
            round(program.spec.sampling.assumed_temperature_c, 1),
        ),
        _Variable("soc", "1", "State of charge, as a fraction"),
        _Variable("soc_lower", "1", "The lower end of its 95% interval"),
        _Variable("soc_upper", "1", "The upper end of its 95% interval"),
    ]
    guid = uuid.uuid5(uuid.NAMESPACE_OID, f"{name} {program.facts['fingerprint']}")
    values = {**program.facts, "variables": variables, "guid": f"{{{guid}}}"}
    written = program.files(TOLERANCE)
    sources = {file: written[file] for file in (f"{name}.h", f"{name}.c", f"{name}_model.h")}
    sources[f"{name}_fmi.c"] = render("fmi.c", **values)
    members: dict[str, str | bytes] = {
        "modelDescription.xml": render(
            "modelDescription.xml", **values, version=version("socpipe")
        ),
        "documentation/model_card.md": card,
        **{f"sources/{file}": text for file, text in sources.items()},
    }
    binary = _compiled(sources)
    if binary:
        members[f"binaries/{_BINARIES[sys.platform].format(name)}"] = binary
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for path, content in members.items():
            zipped.writestr(zipfile.ZipInfo(path, _EPOCH), content, zipfile.ZIP_DEFLATED)
    lacks = (
        f"{name}.fmu holds its sources, but no binary for {platform.system()}. That needs a C "
        "compiler (cc, or set CC) and the FMI headers (`pip install fmpy`). Install them and "
        "export again, or let your simulator compile the sources."
    )
    return archive.getvalue(), [] if binary else [lacks]


def _compiled(sources: dict[str, str]) -> bytes | None:
    compiler, fmpy = shlex.split(os.environ.get("CC") or "cc"), find_spec("fmpy")
    if not (fmpy and fmpy.origin and shutil.which(compiler[0]) and sys.platform in _BINARIES):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        for file, text in sources.items():
            Path(scratch, file).write_text(text, encoding="ascii")
        command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
        command += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", f"-I{Path(fmpy.origin).with_name('c-code')}"]
        command += [*(file for file in sources if file.endswith(".c")), "-lm", "-o", "unit.bin"]
        built = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if built.returncode:
            raise SocpipeError(
                f"{compiler[0]} could not build the FMU: {built.stderr.strip()[-500:]}\n"
                "Set CC to a compiler that takes gcc's flags."
            )
        return Path(scratch, "unit.bin").read_bytes()
