"""An equivalent circuit of the cell, identified from the training tests."""
