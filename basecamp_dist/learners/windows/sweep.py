"""What `paper` and `layered` share: the sweep, which samples the steps of an episode one layer at a time.

To sample a layer, an episode follows an explorer up to the start of the layer's window, and then plays uniform actions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from basecamp_dist.learners.windows import memory
from basecamp_dist.learners.windows.layers import LayerStack, Sample
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.learner import Metrics
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.planning.induction import plan_layers
from basecamp_dist.planning.mdp import Mdp
from basecamp_dist.planning.oracles import step_oracle
from basecamp_dist.planning.spanner import Points, barycentric_spanner
from storage.errors import InputError
from workers.policies.window import WindowController
from workers.reducers.counting import LayerCounter
from workers.shape import Shape


def sweep_steps(shape: Shape, whole: bool = False) -> int:
    """Return the steps that it takes to play one episode for each layer."""
    return shape.horizon**2 if whole else shape.horizon * (shape.horizon + 1) // 2


def longest_window(shape: Shape) -> int:
    """Return the longest useful window that, with its next step, packs into one 63-bit key."""
    return max(1, min(int(62 / math.log2(max(shape.symbols, 2))) - 1, shape.horizon - shape.first_step - 1))


def most_nodes(shape: Shape, window: int, episodes: int) -> float:
    """Return an upper bound on the nodes of all layers."""
    lengths = np.arange(min(window, shape.horizon) + 1)
    per_length = np.exp(np.minimum(lengths * math.log(shape.symbols), math.log(episodes)))
    return float(per_length @ (shape.horizon - shape.first_step - lengths))


def require_room(shape: Shape, window: int, episodes: int, policies: float, graphs: int, steps: int = 0) -> None:
    """Refuse a sweep that cannot fit, with `policies` action tables and `graphs` next-node tables kept.

    `steps` is what one episode for each layer takes, if that is not `sweep_steps`.
    """
    nodes = most_nodes(shape, window, episodes)
    edges = min(nodes * shape.symbols, 2.0 * episodes * shape.horizon + nodes * shape.actions)
    widest = most_nodes(replace(shape, horizon=min(shape.horizon, window + 1)), window, episodes)
    # In bytes, by the sizes of the tables that the model, the planner and the policies hold.
    needed = nodes * (shape.symbols * 4 * (graphs + 1) + shape.actions * 24 + shape.observations * 20 + policies * 2)
    needed += (
        edges * 64 + widest * shape.symbols * 24 + episodes * (steps or sweep_steps(shape)) / memory.STEPS_PER_BYTE
    )
    what = f"--window {window} with {episodes:,} episodes for each of {shape.horizon:,} layers"
    memory.require(needed, shape, what, "Lower --window, --episodes or --horizon.")
    if longest_window(shape) < min(window, shape.horizon - shape.first_step - 1):
        raise InputError(
            f"{what} has about 10^{window * math.log10(shape.symbols):.0f} possible windows, too many to number. "
            f"The longest window for this problem is {longest_window(shape)}."
        )


def sample_layers(
    sampler: Sampler, covers: dict[int, list[Behaviour]], episodes: int, window: int, iteration: int
) -> Callable[[], list[Sample]]:
    """Play each layer's cover up to its window, then uniform actions up to and including the layer's step.

    The shares of all covers together divide `episodes`. Returns at once, with a function that waits for the samples.
    """
    behaviours = [
        replace(b, uniform_from=min(b.uniform_from, max(t - window, 0)), record_from=t - window, stop=t + 1, layer=t)
        for t, cover in covers.items()
        for b in cover
    ]
    items = sampler.items(behaviours, episodes, "sweep", iteration, min(covers))
    pending, first = sampler.reduce(items, LayerCounter(sampler.shape, window)), sampler.shape.first_step

    def samples() -> list[Sample]:
        tallies = pending.result()
        return [Sample(tallies[t], min(window, t - first)) for t in covers]

    return samples


def layer_spanner(mdp: Mdp, sample: Sample, step: int, shape: Shape, most: int | None = None, **limits: int) -> Points:
    """Return a spanner of the observation distributions at `step`, over the `most` rarest observations seen there."""
    seen = sample.observed(shape)
    watched = np.flatnonzero(seen)
    watched = watched[np.argsort(seen[watched], kind="stable")[:most]] if len(watched) else np.zeros(1, np.int64)
    return barycentric_spanner(step_oracle(mdp, step, watched, shape.observations), len(watched), **limits)


def layer_candidates(stack: LayerStack, samples: Sequence[Sample]) -> list[Candidate]:
    """Return the optimal policy of the layers so far. It has a predicted value only if they reach the horizon."""
    if not len(stack):
        return []
    plan = plan_layers(stack.mdp, stack.shape)
    predicted = plan.value if len(stack) == stack.shape.horizon else None
    controller = WindowController.of(stack.mdp.successor, plan.actions[None], plan.rows, stack.mdp.entry)
    return [Candidate(controller, predicted, max(sample.window for sample in samples))]


def coverage(samples: Sequence[Sample], ranks: list[int], shape: Shape, min_count: int) -> Metrics:
    """Return, by layer, the windows visited, the spanner's rank, and the share of samples in rows below `min_count`."""
    sizes = [sample.row_sizes(shape) for sample in samples]
    return {
        "axis": "step",
        "windows": [len(np.unique(sample.tally.keys // shape.symbols)) for sample in samples],
        "rank": ranks,
        "thin": [round(float(size[size < min_count].sum() / max(size.sum(), 1)), 5) for size in sizes],
    }
