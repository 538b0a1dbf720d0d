"""Prefect flows and the command line: every way that work gets started."""

import gc
import os

# Prefect decides as it is imported whether to send usage data, so this has to come first.
os.environ.setdefault("DO_NOT_TRACK", "1")
# Prefect, Great Expectations and torch make millions of lasting objects. Searching those for
# garbage as often as Python does by default takes a third of a flow's start.
gc.set_threshold(max(gc.get_threshold()[0], 50_000))
