"""Reducers, which turn shards of episodes into small summaries.

`reduce` summarises the blocks of one shard, on the node that holds it. `merge` combines the summaries of several
shards. A block stores `codes` [rows, episodes], each 2 * symbol + (1 if the action was drawn uniformly), where symbol =
action * observations + observation. It stores each reward as an index into its distinct rewards, `levels`.
"""
