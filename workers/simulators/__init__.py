"""What plays episodes: a model's tables, compiled functions or factors, or a Gymnasium environment."""
