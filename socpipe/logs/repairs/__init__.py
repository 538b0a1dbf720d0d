"""Faults in a log's rows and readings. Each repair leaves a note."""
