"""The learners, one to a folder. None imports another."""
