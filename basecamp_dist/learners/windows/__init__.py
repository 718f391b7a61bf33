"""Learners that treat a window of recent steps as the state: `paper`, `layered` and `pooled`."""
