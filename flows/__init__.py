"""Prefect flows and the command line: every way that work gets started."""

import os

# Prefect decides as it is imported whether to send usage data, so this has to come first.
os.environ.setdefault("DO_NOT_TRACK", "1")
