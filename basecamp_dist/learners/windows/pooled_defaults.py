"""The tuned numbers of the pooled learner. A slow simulator, whose steps are precious, has some of its own."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    # The window tree.
    longest_window: int = 32  # Unless --window is given.
    max_table_entries: int = 4_000_000  # A cap on nodes times symbols, which bounds memory and planning time.
    stretch: int = 10  # The cap grows up to this many times if the windows of one step need it.
    # A slow simulator has two trees. If its observations have parts, other learners cope better with so many symbols.
    stretch_with_parts: int = 3
    tree_growth: int = 3  # A tree at most triples in a turn, so that its new nodes get samples.
    small_tree: int = 256  # Up to this many nodes, it may grow faster.
    split_count: int = 200  # A window gets its own node once it has been seen this often.
    split_count_slow: int = 20

    # The estimates.
    min_count: int = 5  # A window's suffix weighs as much as this many samples, unless --min-count is given.
    count_decay: float = 0.7  # Old counts are multiplied by this at each batch, since older policies made them.
    count_decay_slow: float = 0.9

    # The batches. Steps are for each unit of --width.
    first_batch_steps: float = 1e4  # On a fast simulator, this is multiplied by the horizon, up to `long_horizon`.
    long_horizon: int = 100
    first_batches_in_run: float = 150  # Under --max-steps, this leaves room for about a dozen growing batches.
    max_budget: float = 100  # Batches stop growing at this multiple of the first, so that plans stay frequent.
    max_budget_for_planning: float = 10  # A batch grows to match the cost of planning, but no further than this.
    min_episodes: int = 32
    overlap_edges: int = 20_000  # A model with this many edges is planned on while the next batch is sampled.

    # The shares of its behaviour policies. The spanner has the major share while exploring, and the plans otherwise.
    uniform_share: float = 0.05
    major_share: float = 0.7
    minor_share: float = 0.25

    # The coarse model, on which the spanner is computed.
    coarse_nodes: int = 1000  # It may have more only to hold its shortest windows.
    coarse_two_step_entries: int = 300_000  # It keeps all windows of two steps if nodes times observations fit this.
    coarse_row_edges: int = 24  # Each row keeps only this many of its likeliest observations.
    coarse_min_probability: float = 0.05  # The floor below which `sparse_rows` drops an edge.

    # The spanner.
    spanner_steps: int = 200  # Its oracle looks this far ahead at most, which bounds its cost.
    spanner_even_share: float = 0.3  # Members share this weight evenly. The rest favours those that go to new places.
    # Half of its episodes have frequent short bursts of uniform actions. The others get far before a long burst.
    short_burst_rate: float = 0.15
    short_burst_length: int = 2
    long_bursts_per_episode: float = 3
    max_long_burst_rate: float = 0.3
    long_burst_length: int = 8

    # Coverage: see `Coverage`.
    max_pairs: int = 2**18  # With more pairs of observations than this, some share an entry.
    new_ground_ratio: float = 4  # A pair is new ground if its share of a batch is this many times its peak.
    chance_visits: float = 5  # So few visits may be luck, so they are added to every peak.
    quiet_batches: int = 3  # Explorers need a few batches to act on what one has found.

    # Policy improvement from returns.
    improvement_epsilon: float = 0.15  # The probability of a uniform action at each step.
    improvement_significance: float = 3  # The standard errors by which an action's advantage must exceed 0.
    improvement_few_samples: int = 5  # With no more samples than this, a standard error cannot be trusted.

    growth: float = 1.4
    patience: int = 8
    patience_while_lengthening: int = 16  # Windows grow by one step a turn, and gain nothing until they reach a clue.
    # Counting, planning and improving are not in a turn's cost. With this much more for each step, a unit of its share
    # takes about as long as one of the hidden-state learner's, which is its main rival.
    step_overhead: float = 3


DEFAULTS = Defaults()
