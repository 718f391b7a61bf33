"""Gymnasium environments: describing their spaces, and probing their behaviour before a run."""
