"""Certainty-equivalent planning on a variable-order Markov model, with counts pooled over all steps of an episode.

The state z is a window: the longest suffix of the history that has been seen often enough to have its own node. The
model is the empirical MDP, in which each row is shrunk toward the row of the window's suffix (see `backoff`):

    P(o | z, a) = trust * count(z, a, o) / count(z, a) + (1 - trust) * P(o | suffix(z), a)

Each turn samples a batch, adds its counts, plans by value iteration, and lengthens the frequent windows. It explores
with a barycentric spanner. This adapts BaSeCAMP (Golowich, Moitra and Rohatgi, 2022) to problems that do not change
with time, at a cost that is linear in the horizon.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from basecamp_dist.learners.windows import memory
from basecamp_dist.learners.windows import pooled_tasks as tasks
from basecamp_dist.learners.windows.coverage import Coverage
from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.improvement import improve
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.pooled_defaults import DEFAULTS
from basecamp_dist.learners.windows.window_tree import FIXED, MAX_NODES, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, uniform_play, with_exploration
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.playing import Controller
from workers.policies.window import WindowController
from workers.reducers.counting import StepCounter, StepCounts
from workers.shape import Shape
from workers.work import Job

BYTES_PER_ENTRY = 100.0  # For each node and symbol, over all the tables that a turn holds.


@dataclass
class Pooled:
    name: ClassVar[str] = "pooled"

    shape: Shape
    options: WindowOptions
    # Each view counts the same steps on its own tree. The first view's windows hold actions and observations, and a
    # second view's hold observations alone.
    views: list[PooledCounts]
    min_count: int
    coverage: Coverage
    losses: int = 0  # The number of turns since one of its policies won a race.
    latest: list[Controller] = field(default_factory=list)  # Each view's last plan.
    best: Controller | None = None  # The best of all its policies.
    improving: WindowController | None = None  # The policy that the next turn improves from returns, if any.
    spanner: Explorers | None = None
    spanner_debt: float = 0.0  # The spanner's cost less that of the sampling since. It is renewed when this reaches 0.
    edges: int = 0  # The number of edges in the last turn's models.

    def __post_init__(self) -> None:
        # These belong to the turn under way, and are not stored.
        self._episodes = 0
        self._candidates: list[Candidate] = []
        self._small_batch = False  # The batch was smaller than its budget, since the run has only just begun.
        self._lengthening = False  # Its windows have grown longer, and no policy with a longer memory leads.
        self._regrown: list[Job[tasks.Regrown]] = []

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method_for(shape) == "pooled"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Pooled:
        needed = BYTES_PER_ENTRY * _most_nodes(shape) * shape.symbols
        needed += (settings.episodes or 0) * shape.horizon / memory.STEPS_PER_BYTE
        what = f"pooling {shape.actions:,} actions and {shape.observations:,} observations"
        memory.require(needed, shape, f"{what} over {shape.horizon:,} steps", "Lower --horizon, --episodes or --bins.")
        # There are far fewer windows of observations alone. A second view pays where samples cost more than counting.
        with_actions = [True, False] if shape.slow else [True]
        views = [PooledCounts.zeros(WindowTree.seed(shape, each)) for each in with_actions]
        min_count = settings.min_count or DEFAULTS.min_count
        return Pooled(shape, WindowOptions.of(settings), views, min_count, Coverage.empty(shape))

    @property
    def _favours_spanner(self) -> bool:
        """Whether most episodes follow the spanner. They follow the plans only while that makes the plans better."""
        return self.coverage.grows or self.losses > 1

    def pace(self, sampler: Sampler) -> Pace:
        patience = DEFAULTS.patience_while_lengthening if self._lengthening else DEFAULTS.patience
        return Pace(DEFAULTS.growth, patience, step_overhead=DEFAULTS.step_overhead)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        wanted = self.options.episodes or self._batch_episodes(sampler, turn)
        if sampler.steps_before:  # Its batches may have outgrown the whole of a small extension.
            wanted = max(round(min(sampler.budget / 4 / sampler.length, wanted)), 2)
        # Take at most half the steps left, so that a race can follow. Once there is a policy, a batch that the limit
        # has cut to under a quarter is not worth planning on.
        least = wanted / 4 if turn.best else None
        self._episodes = sampler.affordable(wanted, 2 * sampler.length, least)
        counter = StepCounter(self.shape, tuple(view.tree.successor for view in self.views), START)
        mixture, counted, overlapped = cover.mixture(self.name, sampler), [], None
        overlap = self.edges >= DEFAULTS.overlap_edges and turn.iteration != turn.iterations and not self.shape.slow
        for number, size in enumerate(sampler.instalments(self._episodes, self.shape.horizon)):
            pending = sampler.reduce(sampler.items(mixture, size, "pool", turn.iteration, number), counter)
            if overlap and size == self._episodes:
                overlapped = pending  # It is sampled during planning, so only the next turn's plan will use it.
            else:
                counted.append(pending.result())
        if counted:
            self._add(counter.merge(counted))
        self._plan(sampler, turn.iteration)
        if overlapped:
            self._add(overlapped.result())
        self._regrown = [self._regrow(sampler, view) for view in self.views]  # These jobs run during the race.

    def _batch_episodes(self, sampler: Sampler, turn: Turn) -> int:
        """Return the size of the batch. A run with a fixed number of iterations has none to spare on a small start."""
        full = self._batch_steps(sampler, turn.budget)
        steps = full if turn.iterations else sampler.at_most_doubling(full)
        fewest = sampler.scaled(DEFAULTS.min_episodes)
        self._small_batch = max(steps, fewest * sampler.length) < full or fewest < DEFAULTS.min_episodes
        return max(round(steps / sampler.length), fewest)

    def _batch_steps(self, sampler: Sampler, budget: float) -> float:
        shape = self.shape
        by_horizon = 1 if shape.slow else min(shape.horizon, DEFAULTS.long_horizon)
        first = sampler.width * DEFAULTS.first_batch_steps * by_horizon
        first = min(first, sampler.run_steps / DEFAULTS.first_batches_in_run)
        # A large model takes longer to plan on than a small batch takes to simulate, so the batch grows to match.
        planning = self.spanner.cost / shape.step_cost if self.spanner and shape.slow else 0
        return max(first * min(budget, DEFAULTS.max_budget), min(planning, DEFAULTS.max_budget_for_planning * first))

    def _add(self, batch: list[StepCounts]) -> None:
        self.coverage.add(self.views[0].tree, batch[0], full=not self._small_batch)
        for view, fresh in zip(self.views, batch, strict=True):
            view.add(fresh, DEFAULTS.count_decay_slow if self.shape.slow else DEFAULTS.count_decay)

    def _plan(self, sampler: Sampler, iteration: int) -> None:
        """Find the candidates. Each view gives a plan, and policy improvement may give one more.

        So does the job that renews the spanner, which plans on a coarser model with fewer windows.
        """
        prior, fixed_length = float(self.min_count), not sampler.spent.ends_early
        jobs = [sampler.call(partial(tasks.plan, view, prior, fixed_length)) for view in self.views]
        self.spanner_debt -= self._episodes * sampler.length * self.shape.step_cost
        # While most episodes follow the spanner, it is renewed whatever that costs.
        if (self._favours_spanner or self.spanner_debt <= 0) and len(self.views[0].tree) > FIXED:
            seed = sampler.seed("spanner", iteration) if self.options.spanner else None
            jobs.append(sampler.call(partial(tasks.span, self.views[0], prior, fixed_length, sampler.length, seed)))
        self._candidates, self.edges = [], 0
        for i, job in enumerate(jobs):
            with sampler.phase("plan" if i < len(self.views) else "spanner"):
                candidate, edges, explorers = job.result()
            self._candidates.append(candidate)
            self.edges += edges
            if explorers:
                self.spanner, self.spanner_debt = explorers, explorers.cost
        if self.improving:  # It takes at most a quarter of the steps left.
            episodes = sampler.affordable(self._episodes, 4 * self.shape.horizon, least=0)
            self._candidates.append(improve(sampler, self.improving, self.views[0].tree, episodes, iteration))

    def _regrow(self, sampler: Sampler, view: PooledCounts) -> Job[tasks.Regrown]:
        shape, longest = self.shape, self.options.window or DEFAULTS.longest_window
        split_count = DEFAULTS.split_count_slow if shape.slow else DEFAULTS.split_count
        nodes = max(DEFAULTS.tree_growth * len(view.tree), shape.symbols + FIXED, DEFAULTS.small_tree)
        nodes = min(nodes, _most_nodes(shape))
        return sampler.call(partial(tasks.regrow, view, split_count, longest, nodes, self.min_count))

    def candidates(self) -> list[Candidate]:
        return self._candidates

    def review(self, outcome: Outcome) -> Review:
        longer_memory_leads = bool(outcome.incumbent and outcome.incumbent.candidate.kind.outlasts_windows)
        best = outcome.best.candidate.controller if outcome.best else None
        # Policy improvement continues from its last result, even a slightly worse one, since a step can lose a little
        # on the way to a gain. It starts afresh from this learner's best policy whenever that is a new one.
        base = self._candidates[-1].controller if self.improving and best is self.best else best
        improves = not (longer_memory_leads or self.coverage.grows or self.shape.slow)  # It needs many samples.
        self.best, self.improving = best, base if improves and isinstance(base, WindowController) else None
        self.latest = [each.controller for each in self._candidates[: len(self.views)]]
        self.losses = 0 if any(trial.won for trial in outcome.trials) else self.losses + 1

        longest, regrown = self.views[0].tree.length.max(), [job.result() for job in self._regrown]
        self.views, self._regrown = [each.view for each in regrown], []
        self._lengthening = bool(self.views[0].tree.length.max() > longest) and not longer_memory_leads

        top = max(outcome.trials, key=lambda trial: (trial.won, trial.value))
        coverage = regrown[0].coverage | {"rank": [len(self.spanner.weights) if self.spanner else 0]}
        metrics = {"window": top.candidate.size, "episodes": self._episodes, "min_count": self.min_count}
        return Review(metrics | {"coverage": coverage}, self._progress)

    @property
    def _progress(self) -> Progress:
        if self.coverage.grows:
            return Progress.EXPLORING
        # A batch that was kept small on purpose is no evidence of a stall.
        return Progress.IMPROVING if self._small_batch else Progress.STALLED

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Return some uniform play, the spanner's members, and the best and latest plans with exploration."""
        major, minor = DEFAULTS.major_share, DEFAULTS.minor_share
        spanner_share, plans_share = (major, minor) if self._favours_spanner else (minor, major)
        plans = [plan for plan in self.latest if plan is not self.best] + ([self.best] if self.best else [])
        return [
            uniform_play(self.shape, DEFAULTS.uniform_share + (0 if self.spanner else spanner_share)),
            *(self.spanner.behaviours(spanner_share) if self.spanner else []),
            *(with_exploration(plan, plans_share / len(plans)) for plan in plans),
        ]


def _most_nodes(shape: Shape) -> int:
    """Return the most nodes that a tree may have. The cap stretches, to hold all windows of one step."""
    entries = DEFAULTS.max_table_entries
    stretch = DEFAULTS.stretch_with_parts if shape.slow and len(shape.parts) > 1 else DEFAULTS.stretch
    one_step = min(shape.symbols + FIXED, max(stretch * entries // shape.symbols, 64))
    return max(min(entries // shape.symbols, MAX_NODES), one_step)
