"""Belief policies and their kernels."""
