"""The three schedules that plug into the driver: what is sampled when, and how counts become a model."""
