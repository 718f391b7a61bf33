"""Fitting a hidden-state model by EM, as reducers."""
