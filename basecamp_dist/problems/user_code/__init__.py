"""Finding and importing a user's factory, sending it to workers, and importing it again on resume."""
