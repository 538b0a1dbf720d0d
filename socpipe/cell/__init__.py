"""One model of a cell type: a prior for its chemistry, narrowed by its logs."""
