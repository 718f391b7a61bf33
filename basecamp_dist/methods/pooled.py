"""One model for all steps, for problems that do not change with time. Its cost is linear in the horizon."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from basecamp_dist.learning import memory
from basecamp_dist.learning.backoff import Estimate
from basecamp_dist.learning.candidate import Candidate, Trial
from basecamp_dist.learning.oracles import average_oracle
from basecamp_dist.learning.planner import plan_pooled
from basecamp_dist.learning.pooled_counts import EVERY, PooledCounts
from basecamp_dist.learning.sampler import Behaviour, OutOfSteps, Pending, Sampler
from basecamp_dist.learning.selection import Selection
from basecamp_dist.learning.spanner import barycentric_spanner
from basecamp_dist.learning.window_tree import FIXED, START
from basecamp_dist.methods.pace import Pace
from basecamp_dist.settings import Settings
from workers.counting import UNIFORM_ONLY, StepCounter, StepCounts
from workers.shape import Shape
from workers.window_controller import WindowController

import os


def P(name, default):
    return type(default)(os.environ.get(name, default))


MOST_CELLS, MOST_NODES = 4_000_000, 120_000  # the tree's budget: nodes times symbols, and nodes
LONGEST = 32  # window, unless one is asked for
MEMORY = P("MEMORY", 0.7)
MOST_WATCHED = 48  # observations in the spanner
SPANNER_STEPS = 200  # that its oracle looks ahead
OVERLAP_EDGES = 20_000  # from this size on, the model is planned while the next batch is sampled


@dataclass
class Pooled:
    name: ClassVar[str] = "pooled"

    shape: Shape
    settings: Settings
    pace: Pace
    counts: PooledCounts
    min_count: int
    latest: WindowController | None = None  # the last plan
    best: WindowController | None = None  # the last plan to have been the best policy
    explorers: WindowController | None = None  # the spanner's members
    spanner_debt: float = 0.0  # the spanner's cost, less the sampling since: it is renewed once that is paid off
    edges: int = 0  # of the last model
    rewarded: bool = False

    def __post_init__(self) -> None:
        self._pending: Pending[StepCounts] | None = None
        self._estimate: Estimate | None = None
        self._episodes = 0

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Pooled:
        needed = 60.0 * max(MOST_CELLS, shape.symbols * _fewest_nodes(shape))
        needed += (settings.episodes or 0) * shape.horizon / 3e4
        what = f"pooling {shape.actions:,} actions and {shape.observations:,} observations"
        memory.require(needed, shape, f"{what} over {shape.horizon:,} steps", "Lower --horizon, --episodes or --bins.")
        return Pooled(shape, settings, Pace.start(shape), PooledCounts.empty(shape), settings.min_count or 5)

    @property
    def finished(self) -> str | None:
        if self.settings.iterations:
            return f"all {self.pace.done} iterations are done" if self.pace.done >= self.settings.iterations else None
        return self.pace.verdict(self.rewarded)

    def construct(self, sampler: Sampler, best: Trial | None, iteration: int) -> Iterator[float]:
        yield 0.0
        wanted = self.settings.episodes or max(round(self.pace.steps / sampler.length), 32)
        try:  # a third of the steps left at most, so that some remain to use these
            self._episodes = sampler.affordable(wanted, 3 * self.shape.horizon)
        except OutOfSteps:
            self._episodes = sampler.affordable(min(wanted, 16))
        items = sampler.items(self.cover(None), self._episodes, "pool", iteration)
        self._pending = sampler.reduce(items, StepCounter(self.shape, self.counts.tree.successor, START))
        if self.edges < OVERLAP_EDGES or self.shape.step_cost > 1 or self.pace.done + 1 == self.settings.iterations:
            self._collect()

    def _collect(self) -> None:
        if self._pending:
            fresh, self._pending = self._pending.result(), None
            self.rewarded |= len(fresh.rewards.keys) > 0
            self.counts.add(fresh, MEMORY if self.shape.step_cost == 1 else P("SLOWMEM", 0.9))

    def cover(self, best: Trial | None) -> list[Behaviour]:
        """Uniform play, the spanner's members and the plans, the last two broken by bursts of uniform actions."""
        uniform = Behaviour(WindowController.constant(self.shape), P("UNI", 0.05), uniform_from=0)
        plans = [self.best, self.latest] if self.best and self.best is not self.latest else [self.latest]
        cover = [
            Behaviour(plan, 0.7 / len(plans), burst_rate=P("EPS", 0.1), burst_length=P("BURST", 2))
            for plan in plans
            if plan
        ]
        if self.explorers is None:
            return [replace(uniform, share=0.3), *cover]
        weights = np.full(len(self.explorers.starts), 1 / len(self.explorers.starts))
        # Which member plays depends on nothing in the window, so only their uniform steps are unconfounded.
        explorers = Behaviour(self.explorers, P("EXPL", 0.125), weights, label=UNIFORM_ONLY)
        rare = min(3 / min(self.shape.horizon, SPANNER_STEPS), 0.3)  # these get far before their first burst
        bursts = [
            replace(explorers, burst_rate=0.15, burst_length=2),
            replace(explorers, burst_rate=rare, burst_length=8),
        ]
        return [uniform, *cover, *bursts]

    def plan(self) -> list[Candidate]:
        if not self.counts.visits[EVERY, START].any():
            return []
        self._estimate = self.counts.estimate(float(self.min_count))
        mdp = self.counts.mdp(self._estimate)
        self.latest, promised = plan_pooled(mdp, self.shape)
        self.edges = len(mdp.rows.chance)
        return [Candidate(self.latest, "window", promised, int(self.counts.tree.length.max()))]

    def span(self, sampler: Sampler) -> None:
        """One spanner, over the share of time spent at each observation."""
        self.spanner_debt -= self._episodes * sampler.length * self.shape.step_cost
        tree = self.counts.tree
        if not self.settings.spanner or self.spanner_debt > 0 or self._estimate is None or len(tree) == FIXED:
            return
        seen = self.counts.visits[EVERY].sum(axis=0).reshape(-1, self.shape.observations).sum(axis=0)
        watched = np.flatnonzero(seen)
        if len(watched) > MOST_WATCHED:  # another sample each time, which favours the rare
            chance = seen[watched].astype(float) ** -0.5
            draw = np.random.default_rng(sampler.seed("watch", self.pace.done))
            watched = draw.choice(watched, MOST_WATCHED, replace=False, p=chance / chance.sum())
        group = np.full(self.shape.observations, -1)
        group[watched] = np.arange(len(watched))
        shows = np.where(tree.length > 0, group[tree.last % self.shape.observations], -1)
        mdp = self.counts.mdp(self._estimate, floor=0.05)
        steps = int(min(self.shape.horizon, SPANNER_STEPS, 4 * sampler.length + 4))
        oracle = average_oracle(mdp, steps, shows, len(watched))
        found = barycentric_spanner(oracle, len(watched), tolerance=1e-4, rounds=2)
        self.explorers = WindowController.of(mdp.successor, found.actions[:, None], np.zeros(self.shape.horizon), START)
        self.spanner_debt = (
            P("DEBT", 1.0) * steps * (len(mdp.rows.chance) + mdp.rows.reward.size) * (len(watched) + 16) / 4
        )

    def select(
        self, sampler: Sampler, selection: Selection, candidates: list[Candidate], iteration: int
    ) -> list[Trial]:
        field = [*candidates, *([selection.best.candidate] if selection.best else [])]
        episodes = self.pace.race_cost(self.shape) / sum(sampler.episode_cost(each.controller) for each in field)
        steps_each = 3 * len(field) * self.shape.horizon
        return selection.race(sampler, candidates, sampler.affordable(max(episodes, 64), steps_each), iteration)

    def review(self, trials: list[Trial]) -> dict[str, Any]:
        self._collect()
        if any(trial.won for trial in trials):
            self.best = self.latest
        metrics = self._metrics()
        before = len(self.counts.tree)
        most = max(min(MOST_CELLS // self.shape.symbols, MOST_NODES), _fewest_nodes(self.shape))
        most = min(most, max(int(P("GROW", 2.0) * before), _fewest_nodes(self.shape), 256))
        self.counts = self.counts.regrown(self.pace.split(self.shape), self.settings.window or LONGEST, most)
        self.pace.advance(self.shape, trials)
        self._estimate = None
        return metrics

    def _metrics(self) -> dict[str, Any]:
        length, shape = self.counts.tree.length, self.shape
        sizes = self.counts.visits[EVERY].reshape(len(length), -1, shape.observations).sum(axis=2)
        thin = np.bincount(length, (sizes * (sizes < self.min_count)).sum(axis=1))
        coverage = {
            "axis": "window length",
            "windows": np.bincount(length[FIXED - 1 :]).tolist(),
            "rank": [len(self.explorers.starts) if self.explorers else 0],
            "thin": (thin / np.maximum(np.bincount(length, sizes.sum(axis=1)), 1)).round(5).tolist(),
        }
        window = int(length.max())
        return {"window": window, "episodes": self._episodes, "min_count": self.min_count, "coverage": coverage}


def _fewest_nodes(shape: Shape) -> int:
    """The budget always has room for the windows of one step, up to a limit."""
    return min(shape.symbols + FIXED, max(10 * MOST_CELLS // shape.symbols, 64))
