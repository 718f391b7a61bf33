"""A learned model of the simulator, and the training of a network policy inside it."""
