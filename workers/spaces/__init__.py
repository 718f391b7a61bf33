"""Converts a simulator's own values to indices and rows of numbers. Every simulator and the agent use this."""
