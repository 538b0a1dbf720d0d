"""The health stage."""
