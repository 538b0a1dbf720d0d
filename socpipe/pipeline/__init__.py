"""The use cases as plain functions. `flows` gives them to Prefect, and `cli` to a terminal."""
