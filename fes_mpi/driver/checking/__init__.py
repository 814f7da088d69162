"""`check`: trying a problem and its solver before a run, and forecasting that run."""
