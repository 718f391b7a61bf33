"""The network learner, for actions that are quantities or have many parts."""
