"""From the cells of a column, typed or as text, to numbers."""
