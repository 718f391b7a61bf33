"""One model for all steps, for problems that do not change with time. Its cost is linear in the horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

from basecamp_dist.learners.windows import memory
from basecamp_dist.learners.windows import pooled_tasks as tasks
from basecamp_dist.learners.windows.coverage import Coverage
from basecamp_dist.learners.windows.explorers import Explorers
from basecamp_dist.learners.windows.improvement import improve
from basecamp_dist.learners.windows.options import WindowOptions
from basecamp_dist.learners.windows.pooled_counts import PooledCounts
from basecamp_dist.learners.windows.window_tree import FIXED, MOST_NODES, START, WindowTree
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.playing import Controller
from workers.policies.window import WindowController
from workers.reducers.counting import StepCounter, StepCounts
from workers.shape import Shape
from workers.work import Job

MOST_CELLS = 4_000_000  # a tree's budget, in nodes times symbols
LONGEST = 32  # window, unless one is asked for
OVERLAP_EDGES = 20_000  # from this size on, the model is planned while the next batch is sampled
LARGEST_BATCH = 100  # in multiples of the first


@dataclass
class Pooled:
    name: ClassVar[str] = "pooled"

    shape: Shape
    options: WindowOptions
    views: list[PooledCounts]  # of the same steps; the first one's windows hold both actions and observations
    min_count: int
    coverage: Coverage
    losses: int = 0  # turns since one of its policies won a race
    latest: list[Controller] = field(default_factory=list)  # each view's last plan
    best: Controller | None = None  # of all its plans
    improving: WindowController | None = None  # the policy to improve next, while windows lead
    spanner: Explorers | None = None
    spanner_debt: float = 0.0  # the spanner's cost, less the sampling since: it is renewed once that is paid off
    edges: int = 0  # of the last model

    def __post_init__(self) -> None:
        # Of the turn under way:
        self._episodes, self._candidates = 0, list[Candidate]()
        self._held_back = 0.0  # the share of a full batch that was left out
        self._lengthening = False
        self._regrown: list[Job[tuple[PooledCounts, Any]]] = []

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method_for(shape) == "pooled"

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Pooled:
        needed = 100.0 * _most_nodes(shape) * shape.symbols + (settings.episodes or 0) * shape.horizon / 3e4
        what = f"pooling {shape.actions:,} actions and {shape.observations:,} observations"
        memory.require(needed, shape, f"{what} over {shape.horizon:,} steps", "Lower --horizon, --episodes or --bins.")
        # Windows of observations alone are far fewer. That pays where samples are dear and counting is not.
        with_actions = [True, False] if shape.slow else [True]
        views = [PooledCounts.zeros(WindowTree.seed(shape, each)) for each in with_actions]
        return Pooled(shape, WindowOptions.of(settings), views, settings.min_count or 5, Coverage.empty(shape))

    @property
    def exploring(self) -> bool:
        """Most episodes go to the plans only while that makes them better."""
        return self.coverage.grows or self.losses > 1

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(1.4, 16 if self._lengthening else 8)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        wanted = self.options.episodes or self._batch(sampler, turn)
        # Half the steps left at most, so that some remain to try the plan.
        self._episodes = sampler.affordable(wanted, 2 * sampler.length, least=wanted / 4 if turn.best else 16)
        counter = StepCounter(self.shape, tuple(view.tree.successor for view in self.views), START)
        mixture, parts, late = cover.mixture(self.name, sampler), [], None
        overlap = self.edges >= OVERLAP_EDGES and turn.iteration != turn.iterations and not self.shape.slow
        for part, size in enumerate(sampler.instalments(self._episodes, self.shape.horizon)):
            pending = sampler.reduce(sampler.items(mixture, size, "pool", turn.iteration, part), counter)
            if overlap and size == self._episodes:
                late = pending
            else:
                parts.append(pending.result())
        if parts:
            self._add(counter.merge(parts))
        self._plan(sampler, turn.iteration)
        if late:
            self._add(late.result())
        split = 20 if self.shape.slow else 200  # the count from which a window gets its own node
        longest, self._regrown = self.options.window or LONGEST, []
        for view in self.views:  # while the candidates race
            most = min(_most_nodes(self.shape), max(3 * len(view.tree), self.shape.symbols + FIXED, 256))
            self._regrown.append(sampler.call(partial(tasks.regrow, view, split, longest, most, self.min_count)))

    def _plan(self, sampler: Sampler, iteration: int) -> None:
        model = float(self.min_count), not sampler.spent.ends_early
        jobs = [sampler.call(partial(tasks.plan, view, *model)) for view in self.views]
        # While exploration comes first, the spanner is renewed whatever it costs.
        self.spanner_debt -= self._episodes * sampler.length * self.shape.step_cost
        if (self.exploring or self.spanner_debt <= 0) and len(self.views[0].tree) > FIXED:
            seed = sampler.seed("spanner", iteration) if self.options.spanner else None
            jobs.append(sampler.call(partial(tasks.span, self.views[0], *model, sampler.length, seed)))
        self._candidates, self.edges = [], 0
        for i, job in enumerate(jobs):
            with sampler.phase("plan" if i < len(self.views) else "spanner"):
                candidate, edges, explorers = job.result()
            self._candidates.append(candidate)
            self.edges += edges
            if explorers:
                self.spanner, self.spanner_debt = explorers, explorers.cost
        if self.improving:
            episodes = sampler.affordable(self._episodes, 4 * self.shape.horizon, least=0)
            self._candidates.append(improve(sampler, self.improving, self.views[0].tree, episodes, iteration))

    def _batch(self, sampler: Sampler, turn: Turn) -> int:
        """In episodes. A run of a given number of iterations has none to spare for starting small."""
        full = self._batch_steps(sampler, turn.budget)
        steps = full if turn.iterations else sampler.at_most_doubling(full)
        self._held_back = 1 - min(max(steps, 32 * sampler.length) / full, 1)
        return max(round(steps / sampler.length), 32)

    def _batch_steps(self, sampler: Sampler, budget: float) -> float:
        first = sampler.width * 1e4 * (1 if self.shape.slow else min(self.shape.horizon, 100))
        room = sampler.run_steps / 150  # for a dozen iterations
        # A large model takes longer to plan on than a small batch does to simulate.
        planning = self.spanner.cost / self.shape.step_cost if self.spanner and self.shape.slow else 0
        return max(min(first, room) * min(budget, LARGEST_BATCH), min(planning, 10 * first, 10 * room))

    def _add(self, batch: list[StepCounts]) -> None:
        self.coverage.add(self.views[0].tree, batch[0], not self._held_back)
        for view, fresh in zip(self.views, batch, strict=True):
            view.add(fresh, memory=0.9 if self.shape.slow else 0.7)

    def candidates(self) -> list[Candidate]:
        return self._candidates

    def review(self, outcome: Outcome) -> Review:
        outdone = outcome.incumbent and outcome.incumbent.candidate.kind.outlasts_windows
        best, earlier = outcome.best.candidate.controller if outcome.best else None, self.best
        # A step of improvement can lose a little on the way to more, so the next goes on from it unless a plan wins.
        base = self._candidates[-1].controller if self.improving and best is earlier else best
        wanted = not (outdone or self.coverage.grows or self.shape.slow)  # returns need many samples
        self.best, self.improving = best, base if wanted and isinstance(base, WindowController) else None
        self.latest = [each.controller for each in self._candidates[: len(self.views)]]
        self.losses = 0 if any(trial.won for trial in outcome.trials) else self.losses + 1
        top = max(outcome.trials, key=lambda trial: (trial.won, trial.value))
        metrics = {"window": top.candidate.size, "episodes": self._episodes, "min_count": self.min_count}
        longest, grown = self.views[0].tree.length.max(), [job.result() for job in self._regrown]
        self.views, self._regrown = [view for view, _ in grown], []
        coverage = grown[0][1] | {"rank": [len(self.spanner.weights) if self.spanner else 0]}
        # Windows grow by one step a turn, and may bring nothing until they reach a clue that no other learner has.
        self._lengthening = bool(not outdone and self.views[0].tree.length.max() > longest)
        progress = Progress.IMPROVING if self._held_back else Progress.STALLED
        return Review(metrics | {"coverage": coverage}, Progress.EXPLORING if self.coverage.grows else progress)

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """Some uniform play, the spanner's members, and the best and latest plans with bursts of uniform actions."""
        spanning, greedy = (0.7, 0.25) if self.exploring else (0.25, 0.7)
        plans = [plan for plan in self.latest if plan is not self.best] + ([self.best] if self.best else [])
        return [
            Behaviour(WindowController.constant(self.shape), 0.05 if self.spanner else 0.05 + spanning, uniform_from=0),
            *(self.spanner.behaviours(spanning) if self.spanner else []),
            *(Behaviour(plan, greedy / len(plans), burst_rate=0.1, burst_length=2) for plan in plans),
        ]


def _most_nodes(shape: Shape) -> int:
    """The budget stretches tenfold to hold the windows of one step."""
    one_step = min(shape.symbols + FIXED, max(10 * MOST_CELLS // shape.symbols, 64))
    return max(min(MOST_CELLS // shape.symbols, MOST_NODES), one_step)
