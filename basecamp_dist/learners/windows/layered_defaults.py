"""The tuned numbers of the layered learner."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    min_count: int = 10  # A window's suffix weighs as much as this many samples, unless --min-count is given.

    # The size of the first sweep. Episodes are for each layer, and for each unit of --width.
    samples_per_row: int = 600  # One wrong action can spoil a long sweep, so each row gets hundreds of samples.
    sweep_steps: float = 1e10  # A first sweep takes no more steps than this, unless that leaves too few episodes.
    min_episodes: int = 5000
    sweep_steps_slow: float = 2e6  # The same two for a slow simulator.
    min_episodes_slow: int = 50
    # Under --max-steps it leaves room for longer windows, unless a long horizon needs all the steps for one sweep.
    first_sweeps_in_run: int = 20
    episodes_per_horizon_step: int = 100

    # Later sweeps.
    step_margin: float = 1.3  # A sweep that the limit cut short would be wasted, so it reserves more than it needs.
    max_shortfall: float = 8  # A sweep is not worth starting if the limit makes it this many times too small.
    fill: float = 3  # The window grows if each new row would get this many times `min_count` samples.
    max_table_entries: float = 3e7  # A cap on the layers' nodes times symbols, which bounds memory.

    spanner_rounds: int = 4  # A few rounds of swaps give nearly all of a spanner's quality.
    remote_edges: int = 5000  # A smaller model's spanner takes less time than a call to a worker.
    checkpoints: int = 50  # A sweep pauses this often, with all jobs collected, so that it can be saved.

    # Branching: see `branching`.
    branching_horizon: int = 100  # Up to this horizon, replaying each layer's episodes from the start costs little.
    stretches: int = 16  # A sweep replays from the start this often, which restores what branching has lost.
    layer_cost: float = 1e6  # The cost of one layer's model and spanner.

    growth: float = 4  # A window that is one step longer needs several times the samples.
    patience: int = 4


DEFAULTS = Defaults()
