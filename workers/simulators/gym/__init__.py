"""Playing Gymnasium environments."""
