"""Growing trees beside the shards."""
