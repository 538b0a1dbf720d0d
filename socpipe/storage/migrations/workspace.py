"""Workspaces of formats 1 and 2. Both are read alike, since format 2 only added keys and fields."""

import json
from contextlib import suppress
from typing import Any

from socpipe.storage.store import Store


def cell_facts(store: Store) -> dict[str, Any]:
    """The flags that the logs were last read with. Nothing recorded them, but they left traces."""
    records = (_json(store, key) for key in store.keys("lake/files")[:20])
    counted_ah = {log["capacity_ah"] for record in records for log in record.get("logs", [])}
    facts = {"capacity_ah": counted_ah.pop()} if len(counted_ah) == 1 else {}
    last_run = _json(store, "last-run.json").get("summary", {})
    if last_run:
        run = _json(store, f"reports/{last_run['run_id']}.json")
        facts["capacity_ah"] = run.get("capacity_ah", facts.get("capacity_ah"))
        for model in run.get("models", []):
            facts["cells_in_series"] = model["card"].get("cells_in_series", 1)
    if any("logs' own SoC column" in remark for remark in last_run.get("remarks", [])):
        facts["label_from"] = "log"
    return facts


def _json(store: Store, key: str) -> Any:
    """A damaged record leaves no trace."""
    with suppress(ValueError):
        return json.loads(store.read(key) or "{}")
    return {}
