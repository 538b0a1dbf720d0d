"""Great Expectations suites, and the runner for them."""
