"""Problems that are played by compiled code: a user's `Simulator`, or a factored model."""
