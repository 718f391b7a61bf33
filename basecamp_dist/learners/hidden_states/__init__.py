"""The refit: a hidden-state model fitted to the trajectories, and a policy planned on its beliefs."""
