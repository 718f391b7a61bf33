"""What plays episodes: a model's tables, or a Gymnasium environment."""
