import json
from base64 import b64decode
from datetime import date
from xml.etree import ElementTree

import numpy as np
from markdown_it import MarkdownIt
from prefect import flow, get_client
from prefect.client.schemas.filters import ArtifactFilter

from socpipe.flows.artifacts import publish, publish_run
from tests.report.records import HOSTILE, hostile_record, run_record


def published(publish):
    """Name -> data, as the server holds it after a flow has called `publish`."""
    return {key.rpartition("-")[0]: data for key, data in by_key(publish).items()}


def by_key(publish, workspace=None):
    state = flow(lambda workspace: publish(), name="publish")(workspace, return_state=True)
    state.result()
    of_this_run = ArtifactFilter(flow_run_id={"any_": [state.state_details.flow_run_id]})
    with get_client(sync_client=True) as client:
        return {a.key: a.data for a in client.read_artifacts(artifact_filter=of_this_run)}


def image_text(url):
    header, content = url.split(",")
    assert header == "data:image/svg+xml;base64"
    return " ".join(ElementTree.fromstring(b64decode(content)).itertext())


def test_a_runs_summary_tables_and_plots_can_be_read_back():
    found = published(lambda: publish_run(run_record()))
    assert "**0.50** points RMSE" in found["run-summary"]
    assert "It beats the champion by 0.3 points." in found["run-gate"]
    metrics = json.loads(found["run-metrics"])
    assert [(row["model"], row["rmse_pct"]) for row in metrics] == [("fused", 0.5), ("gru", 1)]
    stress = json.loads(found["run-rmse-by-stress"])
    assert stress[1] == {"stress": "start at 30%", "fused": 2.5, "gru": 5}
    (contract,) = json.loads(found["run-contracts"])
    assert (contract["passed"], contract["failed"]) == (3, 1)
    for saying in ("SoC on us06.csv", "95% interval", "Error (points)"):
        assert saying in image_text(found["run-trace-gru"])
    assert "gru: validation error" in image_text(found["run-learning-gru"])
    assert "Error by temperature" in image_text(found["run-errors"])


def test_names_stay_text_in_every_kind_of_artifact():
    found = published(lambda: publish_run(hostile_record()))
    assert HOSTILE in json.loads(found["run-logs"])[0]["log"]
    for document in (found["run-summary"], found["run-gate"]):
        spans = [span for block in MarkdownIt().parse(document) for span in block.children or []]
        assert any(HOSTILE in span.content for span in spans if span.type == "text")
        assert not {"html_inline", "link_open", "code_inline"} & {span.type for span in spans}
    assert HOSTILE in image_text(found["run-trace-fused"])


def test_a_table_takes_values_that_json_does_not():
    row = {"a": np.float32(0.5), "b": np.int64(3), "c": float("inf"), "d": date(2025, 1, 2)}
    found = published(lambda: publish("Odd values!", [row], ""))
    assert json.loads(found["odd-values"]) == [{"a": 0.5, "b": 3, "c": None, "d": "2025-01-02"}]


def test_no_two_cells_or_workspaces_share_a_key():
    def publish_cells():
        for cell in ("电池", "电芯", "Cell_1", "cell-1"):
            publish(f"health-{cell}-backtest", [{"cell": cell}], "")

    ours, again, theirs = (by_key(publish_cells, f"/{lab}/LG HG2") for lab in ("a", "a", "b"))
    assert (len(ours), ours.keys() & theirs.keys()) == (4, set())
    assert ours.keys() == again.keys()
    assert all("-backtest-lg-hg2-" in key for key in ours)
