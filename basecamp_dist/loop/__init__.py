"""The loop of Algorithm 3, and what it gives every learner: the sampler, the cover and selection."""
