"""The logs stage."""
