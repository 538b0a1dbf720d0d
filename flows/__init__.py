"""Prefect flows and the command line: every way that work gets started."""
