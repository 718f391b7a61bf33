"""One command's work on a run: its folder, checkpoints, workers and progress."""
