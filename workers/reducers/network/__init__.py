"""Training a network policy on the episodes of one shard."""
