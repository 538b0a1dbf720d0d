"""Vendors' own binary files, through libraries that are installed as extras."""

import importlib
import shutil
from datetime import UTC
from pathlib import Path
from types import ModuleType

import polars as pl

from socpipe.columns import UNIX_TIME
from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.containers.sheet import FrameSheet
from socpipe.logs.refusals import opening_as
from socpipe.notes import Note


def neware_sheet(path: Path, ending: str, scratch: Path) -> FrameSheet:
    fastnda = _library("fastnda", f"a Neware {ending} file", "CSV from BTSDA")
    limits.check_size(path.stat().st_size, limits.LOADED_BYTES)
    if path.suffix.lower() != ending:  # The library goes by the ending.
        path = shutil.copyfile(path, scratch / f"log{ending}")
    with opening_as(f"a Neware {ending} file"):
        return FrameSheet("", fastnda.read(path).lazy())


def biologic_sheet(path: Path) -> FrameSheet:
    galvani = _library("galvani", "a BioLogic .mpr file", "text from EC-Lab")
    limits.check_size(path.stat().st_size, limits.LOADED_BYTES)
    with opening_as("a BioLogic .mpr file"), path.open("rb") as file:
        log = galvani.MPRfile(file)
        frame = pl.DataFrame({name: log.data[name].astype(float) for name in log.data.dtype.names})
        frame = frame.rename({"flags": "mode"}, strict=False)
        time_s = pl.col("time/s")
        if started := getattr(log, "timestamp", None):
            start_s = started.replace(tzinfo=UTC).timestamp()
            frame = frame.with_columns((time_s + start_s).alias(UNIX_TIME))
        notes = []
        charge = next((name for name in frame.columns if name.lower() == "dq/ma.h"), None)
        if charge and not {"I/mA", "<I>/mA"} & set(frame.columns):
            mean_ma = (pl.col(charge) * 3600 / time_s.diff().replace(0, None)).backward_fill()
            frame = frame.with_columns(mean_ma.forward_fill().alias("<I>/mA"))
            message = "It stores no current, so that is worked out from the charge of each row."
            notes.append(Note("repair", message))
        return FrameSheet("", frame.lazy(), notes)


def _library(name: str, kind: str, export: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise LogError(
            f"it is {kind}, which needs a library that is not installed. "
            f"Run `pip install {name}`, or export the test as {export}."
        ) from None
