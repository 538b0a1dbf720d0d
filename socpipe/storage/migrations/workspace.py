"""Workspaces of formats 1 and 2. Both are read alike, since format 2 only added keys and fields."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from socpipe.columns import REFERENCE_SOC
from socpipe.settings import Settings
from socpipe.storage.store import DamagedFileError, Store

if TYPE_CHECKING:
    import polars as pl

DROPPED_COLUMNS = (REFERENCE_SOC,)
"""Their Parquet files hold labels, which `history` works out instead."""


def cell_facts(store: Store) -> dict[str, Any]:
    """The flags that the logs were last read with. Nothing recorded them, but they left traces."""
    records = (_json(store, key) for key in store.keys("lake/files")[:20])
    counted_ah = {log.get("capacity_ah") for each in records for log in each.get("logs", [])}
    facts = {"capacity_ah": counted_ah.pop()} if len(counted_ah) == 1 and all(counted_ah) else {}
    last_run = _json(store, "last-run.json").get("summary", {})
    if last_run:
        run = _json(store, f"reports/{last_run['run_id']}.json")
        facts["capacity_ah"] = run.get("capacity_ah", facts.get("capacity_ah"))
        for model in run.get("models", []):
            facts["cells_in_series"] = model["card"].get("cells_in_series", 1)
    if any("logs' own SoC column" in remark for remark in last_run.get("remarks", [])):
        facts["label_from"] = "log"
    return facts


def raw_file(
    content: bytes,
    settings_of: Callable[[], Settings],
    store: Store,
    read_batches: "Callable[[Path], Iterable[pl.DataFrame]]",
) -> dict[str, Any] | None:
    """A record of the lake, with its logs surveyed from their rows. None if it is not one."""
    from socpipe.history.survey import survey_log

    try:
        old = json.loads(content)
        logs, retired = old["logs"], {log["id"]: log["fingerprint"] for log in old["retired"]}
        file: dict[str, Any] = old | {"logs": [], "retired": retired, "recipe": ""}
        stored = [(log, log["blob"] or log.get("quarantined_blob")) for log in logs]
    except (ValueError, KeyError, TypeError):
        return None
    settings = settings_of()
    facts = settings.facts_about(old["name"])
    for log, key in stored:
        cell = settings.model_copy(
            update={"capacity_ah": settings.capacity_ah or log["capacity_ah"]}
        )
        try:
            survey = key and survey_log(read_batches(store.checked(key)), cell, facts.start_soc)
        except DamagedFileError as damage:
            survey, log = None, log | {"quarantined": str(damage)}
        if survey:
            folder = unquote(old["location"]).replace("\\", "/").rpartition("/")[0]
            renamed = {"rows_id": key, "notes": log["reading_notes"], "file_name": old["name"]}
            added = {"survey": survey, "facts": facts, "folder": folder}
            file["logs"].append(log | renamed | added | {"raw_sha256": old["logs_sha256"]})
        else:
            retired[log["id"]], file["refusal"] = log["fingerprint"], log["quarantined"]
    return file


def capacity_table(store: Store, cell: str | None, log_id: str) -> Path | None:
    """The dated capacities that `health` stored of a log's cell, if it is clear whose it is."""
    cells = [_json(store, key) for key in store.keys("health/cells")]
    owners = [each for each in cells if log_id in each.get("log_ids", ())] or [
        each for each in cells if each and each["cell"] == cell and (cell or not each["sister"])
    ]
    return store.checked(owners[0]["cycles"]) if len(owners) == 1 else None


def _json(store: Store, key: str) -> Any:
    """A damaged record leaves no trace."""
    with suppress(ValueError):
        return json.loads(store.read(key) or "{}")
    return {}
