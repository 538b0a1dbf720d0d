"""Prefect flows, and the servers and workers that run them. They compute nothing themselves."""

import gc
import os

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
# Prefect decides as it is imported whether to send usage data, so this has to come first.
os.environ.update(NO_TELEMETRY)
# Prefect, Great Expectations and torch make millions of lasting objects. Searching those for
# garbage as often as Python does by default takes a third of a flow's start.
gc.set_threshold(max(gc.get_threshold()[0], 50_000))
