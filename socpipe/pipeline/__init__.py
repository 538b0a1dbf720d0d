"""The use cases as plain functions: intake, retraining, search and status."""
