"""Noticing, surviving and reporting a user's simulator that raises, crashes or hangs."""
