"""One model for all steps, for problems that do not change with time. Its cost is linear in the horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from basecamp_dist.learners.windows import memory
from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.pace import Pace
from basecamp_dist.learners.windows.pooled_counts import EVERY, PooledCounts
from basecamp_dist.learners.windows.window_tree import FIXED, MOST_NODES, START, WindowTree
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.sampler import Behaviour, Pending, Sampler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from basecamp_dist.planning.induction import plan_pooled
from workers.policies.window import WindowController
from workers.reducers.counting import StepCounter, StepCounts
from workers.shape import Shape

MOST_CELLS = 4_000_000  # a tree's budget, in nodes times symbols
LONGEST = 32  # window, unless one is asked for
OVERLAP_EDGES = 20_000  # from this size on, the model is planned while the next batch is sampled


@dataclass
class Pooled:
    name: ClassVar[str] = "pooled"

    shape: Shape
    settings: Settings
    pace: Pace
    views: list[PooledCounts]  # of the same steps; the first one's windows hold both actions and observations
    min_count: int
    latest: list[WindowController] = field(default_factory=list)  # each view's last plan
    best: WindowController | None = None  # of all its plans
    explorers: Explorers | None = None
    spanner_debt: float = 0.0  # the spanner's cost, less the sampling since: it is renewed once that is paid off
    edges: int = 0  # of the last model
    rewarded: bool = False

    def __post_init__(self) -> None:
        self._pending: Pending[list[StepCounts]] | None = None
        self._episodes, self._faded = 0, False  # in this iteration

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Pooled:
        needed = 100.0 * _most_nodes(shape) * shape.symbols + (settings.episodes or 0) * shape.horizon / 3e4
        what = f"pooling {shape.actions:,} actions and {shape.observations:,} observations"
        memory.require(needed, shape, f"{what} over {shape.horizon:,} steps", "Lower --horizon, --episodes or --bins.")
        # Windows of observations alone are far fewer. That pays where samples are dear and counting is not.
        with_actions = [True] if shape.step_cost == 1 else [True, False]
        views = [PooledCounts.zeros(WindowTree.seed(shape, each)) for each in with_actions]
        return Pooled(shape, settings, Pace.start(shape, settings.max_steps), views, settings.min_count or 5)

    @property
    def finished(self) -> str | None:
        if self.settings.iterations:
            return f"all {self.pace.done} iterations are done" if self.pace.done >= self.settings.iterations else None
        return self.pace.verdict(self.rewarded)

    def construct(self, sampler: Sampler, best: Trial | None, iteration: int) -> Iterator[float]:
        yield 0.0
        wanted = self.settings.episodes or max(round(self.pace.steps / sampler.length), 32)
        # Half the steps left at most, so that some remain to try the plan.
        self._episodes = sampler.affordable(wanted, 2 * sampler.length, least=wanted / 4 if best else 16)
        counter, cover = StepCounter(self.shape, tuple(view.tree.successor for view in self.views), START), self.cover()
        overlap = self.edges >= OVERLAP_EDGES and self.pace.done + 1 != self.settings.iterations
        self._faded = False
        for part, size in enumerate(sampler.instalments(self._episodes, self.shape.horizon)):
            self._pending = sampler.reduce(sampler.items(cover, size, "pool", iteration, part), counter)
            if not overlap or self.shape.step_cost > 1:
                self._collect()

    def _collect(self) -> None:
        if self._pending:
            counted, self._pending = self._pending.result(), None
            for view, fresh in zip(self.views, counted, strict=True):
                self.rewarded |= len(fresh.rewards.keys) > 0
                view.add(fresh, 1.0 if self._faded else self.pace.memory)
            self._faded = True

    def cover(self) -> list[Behaviour]:
        """Some uniform play, the spanner's members, and the best and latest plans with bursts of uniform actions."""
        plans = [plan for plan in self.latest if plan is not self.best] + ([self.best] if self.best else [])
        greedy = [Behaviour(plan, 0.7 / len(plans), burst_rate=0.1, burst_length=2) for plan in plans]
        uniform = Behaviour(WindowController.constant(self.shape), 0.05 if self.explorers else 0.3, uniform_from=0)
        explorers = self.explorers.behaviours(0.25) if self.explorers else []
        return [uniform, *explorers, *(greedy if self.rewarded else [])]

    def plan(self) -> list[Candidate]:
        if not self.views[0].visits[EVERY, START].any():
            return []
        candidates, self.latest, self.edges = [], [], 0
        for view in self.views:
            mdp = view.mdp(float(self.min_count))
            plan = plan_pooled(mdp, self.shape)
            tree, actions = view.tree.trimmed(plan.actions)
            self.latest.append(WindowController.of(tree.successor, actions[None], plan.rows, START))
            self.edges += len(mdp.rows.chance)
            candidates.append(Candidate(self.latest[-1], "window", plan.value, int(tree.length.max())))
        return candidates

    def span(self, sampler: Sampler) -> None:
        """Until a reward is seen, exploration is all there is to do, so the spanner is renewed whatever it costs."""
        self.spanner_debt -= self._episodes * sampler.length * self.shape.step_cost
        due = self.spanner_debt <= 0 or not self.rewarded
        if self.settings.spanner and due and len(self.views[0].tree) > FIXED:
            rng = np.random.default_rng(sampler.seed("spanner", self.pace.done))
            self.explorers = Explorers.of(self.views[0], float(self.min_count), sampler.length, rng)
            self.spanner_debt = self.explorers.cost

    def select(
        self, sampler: Sampler, selection: Selection, candidates: list[Candidate], iteration: int
    ) -> list[Trial]:
        field = [*candidates, *([selection.best.candidate] if selection.best else [])]
        cost = self.pace.race_share * self.pace.steps * self.shape.step_cost
        each_cost = sum(sampler.episode_cost(each.controller) for each in field)
        episodes = cost / each_cost
        if any(each.kind == "belief" for each in candidates):  # dear to play, and dear to have found
            episodes = max(episodes, self.pace.unit / sampler.length, min(100 * self.pace.unit / each_cost, 1e5))
        # A race on far fewer episodes than those before it could unseat the best policy by luck.
        episodes = sampler.affordable(max(episodes, 32), len(field) * sampler.length, least=episodes / 4)
        trials = selection.race(sampler, candidates, episodes, iteration)
        self.pace.blurred = selection.resolution > 0.015 * selection.gain
        return trials

    def review(self, trials: list[Trial]) -> dict[str, Any]:
        self._collect()
        top = max(range(len(trials)), key=lambda i: (trials[i].won, trials[i].value))
        if self.pace.advance(trials[top], alone=not self.settings.refit):
            self.best = self.latest[top]
        metrics = {"window": trials[top].candidate.size, "episodes": self._episodes, "min_count": self.min_count}
        coverage = self._coverage()
        for i, view in enumerate(self.views):
            most = min(_most_nodes(self.shape), max(3 * len(view.tree), self.shape.symbols + FIXED, 256))
            self.views[i] = view.regrown(self.pace.split, self.settings.window or LONGEST, most)
        return metrics | {"coverage": coverage}

    def _coverage(self) -> dict[str, Any]:
        """By window length: the nodes, and the share of steps counted in rows below `min_count`."""
        length = self.views[0].tree.length
        sizes = self.views[0].visits[EVERY].reshape(len(length), -1, self.shape.observations)
        sizes = sizes @ np.ones(self.shape.observations, np.float32)
        thin = np.bincount(length, (sizes * (sizes < self.min_count)).sum(axis=1))
        return {
            "axis": "window length",
            "windows": np.bincount(length[FIXED - 1 :]).tolist(),
            "rank": [len(self.explorers.weights) if self.explorers else 0],
            "thin": (thin / np.maximum(np.bincount(length, sizes.sum(axis=1)), 1)).round(5).tolist(),
        }


def _most_nodes(shape: Shape) -> int:
    """The budget stretches tenfold to hold the windows of one step."""
    one_step = min(shape.symbols + FIXED, max(10 * MOST_CELLS // shape.symbols, 64))
    return max(min(MOST_CELLS // shape.symbols, MOST_NODES), one_step)
