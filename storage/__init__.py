"""Arrow shards, the run folder and checkpoints. Internal to basecamp-dist."""
