"""Simulators, policy tables, reducers and the pools that run them. Internal to basecamp-dist."""
