"""Vendors' own binary files, through libraries that are installed as extras."""

import importlib
import io
import logging
import re
import shutil
from dataclasses import replace
from itertools import compress, product
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import polars as pl

from socpipe.errors import LogError
from socpipe.logs.containers.sheet import Sheet, frame_sheet, opening_as
from socpipe.notes import Note

_MPR = "a BioLogic .mpr file"
_MOST_UNKNOWN = 8


def neware_sheet(path: Path, ending: str, scratch: Path) -> Sheet:
    fastnda = import_extra("fastnda", f"a Neware {ending} file", "CSV from BTSDA")
    if path.suffix.lower() != ending:  # The library goes by the ending.
        path = shutil.copyfile(path, scratch / f"log{ending}")
    with opening_as(f"a Neware {ending} file"):
        # Left to itself, the library would number the cycles anew.
        records = fastnda.read(path, cycle_mode="raw")
        # It also takes any bytes for a record, whose number then follows on from no other.
        numbers = records["index"].to_numpy().astype(int)
        if len(numbers) > 2 and (strays := np.setdiff1d(numbers, [numbers - 1, numbers + 1])).size:
            raise ValueError(f"record {strays[0]:,} is out of sequence")
        return frame_sheet("", records.lazy())


def biologic_sheet(path: Path) -> Sheet:
    galvani = import_extra("galvani.BioLogic", _MPR, "text from EC-Lab")
    content = path.read_bytes()
    notes: list[Note] = []
    with opening_as(_MPR):
        try:
            log = galvani.MPRfile(io.BytesIO(content))
            names = {name: name for name in log.data.dtype.names}
        except NotImplementedError:
            content, names, notes = _with_stand_ins(galvani, content)
            log = galvani.MPRfile(io.BytesIO(content))
        frame = pl.DataFrame({name: log.data[own].astype(float) for name, own in names.items()})
    sheet = frame_sheet("", frame.rename({"flags": "mode"}, strict=False).lazy())
    return replace(sheet, notes=notes, start=str(getattr(log, "timestamp", "")))


def import_extra(module: str, kind: str, export: str) -> ModuleType:
    library = module.partition(".")[0]
    try:
        importlib.import_module(library)
    except ImportError:
        raise LogError(
            f"it is {kind}, which needs a library that is not installed. "
            f"Run `pip install {library}`, or export the test as {export}."
        ) from None
    logging.getLogger(library).setLevel(logging.CRITICAL)
    return importlib.import_module(module)


def _with_stand_ins(galvani: Any, content: bytes) -> tuple[bytes, dict[str, str], list[Note]]:
    """The file with a known ID in place of each unknown one, and each sure column's name in it.

    EC-Lab gains columns faster than the library. The length of a row tells how wide they are.
    """
    stream = io.BytesIO(content)
    stream.seek(len(galvani.MPR_MAGIC))
    (module,) = (m for m in galvani.read_VMP_modules(stream) if m["shortname"] == b"VMP data  ")
    data, version, offset = module["data"], int(module["version"]), int(module["offset"])
    rows, count = int.from_bytes(data[:4], "little"), data[4]
    # Where the IDs begin, how they are stored, and where the rows begin.
    if version == 0:
        first, stored, start = (5, "u1", 100) if data[5] else (5, ">u2", 1007)
    else:
        first, stored, start = 5, "<u2", 403 + version
    ids = np.frombuffer(data, stored, count, first).copy()
    types = galvani.VMPdata_colID_dtype_map
    unknown = np.flatnonzero(~np.isin(ids, [*types, *galvani.VMPdata_colID_flag_map]))
    listed = ", ".join(map(str, ids[unknown]))

    known = galvani.VMPdata_dtype_from_colIDs(np.delete(ids, unknown))[0]
    spare_bytes = (len(data) - start) / max(rows, 1) - known.itemsize
    stand_ins = {np.dtype(kind).itemsize: n for n, (_, kind) in types.items() if n < 256}
    ways = product((4, 8, 2, 1), repeat=len(unknown)) if len(unknown) <= _MOST_UNKNOWN else ()
    fitting = [way for way in ways if sum(way) == spare_bytes]
    readings = []
    # Nearly all columns are floats, of four or eight bytes.
    for way in [way for way in fitting if min(way) >= 4] or fitting[:100]:
        ids[unknown] = [stand_ins[width] for width in way]
        layout = galvani.VMPdata_dtype_from_colIDs(ids)[0]
        places = [len(galvani.VMPdata_dtype_from_colIDs(ids[: n + 1])[0]) - 1 for n in unknown]
        names = dict(zip(known.names, np.delete(layout.names, places).tolist(), strict=True))
        # Bytes that are read from the wrong place make no clock.
        time_s = np.frombuffer(data, layout, offset=start)[names.get("time/s", layout.names[0])]
        if (np.diff(time_s) >= 0).all() and (time_s[-1] == 0 or 1e-6 < time_s[-1] < 1e10):
            readings.append((ids.copy(), names, [layout.fields[own][1] for own in names.values()]))
    is_sure = np.ptp([offsets for *_, offsets in readings], axis=0) == 0 if readings else []
    sure = {name: readings[0][1][name] for name in compress(known.names, is_sure)}
    lost = [name for name in known.names if name not in sure]
    if any(re.match(r"time/|<?(Ewe|Ecell|I)>?/", name) for name in lost):
        raise LogError(
            f"it has columns that the library galvani does not know (ID {listed}), and they cannot "
            "be stepped over. Run `pip install -U galvani`, or export it as text from EC-Lab."
        )
    ids = readings[0][0]
    message = f"Columns that the library galvani does not know (ID {listed}) are left out"
    note = Note("warning" if lost else "repair", f"{', and so is '.join([message, *lost])}.")
    place = offset + first
    content = content[:place] + ids.tobytes() + content[place + ids.nbytes :]
    return content, sure, [note]
