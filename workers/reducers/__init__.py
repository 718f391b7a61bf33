"""What turns shards into small summaries."""
