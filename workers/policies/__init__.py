"""Policies as arrays, and the kernels that play them."""
