"""A learned estimate, the cell model and counted charge, joined in one filter."""
