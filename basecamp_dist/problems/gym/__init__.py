"""Gymnasium environments: describing their spaces, and finding their habits by playing them before a run."""
