"""Compiled simulators without tables, whose episodes advance side by side: users' functions, and factored models."""
