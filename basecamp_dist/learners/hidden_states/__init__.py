"""The hidden-state learner, which users know as the refit: an HMM fitted to episodes, and a policy on its beliefs."""
