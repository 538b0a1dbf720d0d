"""The workspace stage."""
