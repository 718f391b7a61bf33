"""Problems that are given as a model: arrays, model files and the built-in problems."""
