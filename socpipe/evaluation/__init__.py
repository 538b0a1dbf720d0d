"""How wrong an estimator is, on whole tests that it has not seen."""
