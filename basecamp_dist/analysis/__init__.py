"""Exact values and bounds that are computed from a model's tables. No learner uses them."""
