"""The learner of reactive policies, which act on the last action and observation alone.

A plan on a model that forgets can rest on a short cut that is not there, such as collecting one prize twice. A policy
gradient goes by real returns, and finds routes on which the place itself tells what has been done. It is annealed:
while the policy is hot it keeps all routes open, so it does not settle for the first that pays.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.playing import Controller
from workers.policies.reactive import ReactiveController
from workers.policies.window import WindowController
from workers.reducers.advantages import AdvantageCounter
from workers.shape import Shape

MOST_CELLS = 500_000  # symbols times actions
ROUNDS, ROUND_STEPS = 80, 1.5e5  # of the first turn. Both grow with the square root of the budget
HOT, COLD = 0.3, 0.003  # the first and last temperature, in standard deviations of random play's return
RATE = 0.3  # the share of the way to the softmax of its advantages that a round takes the policy
RAREST = 12  # log-odds of an action against the likeliest, so that it is still tried now and then
DISCOUNT = 0.98  # at most, or returns would be mostly noise


@dataclass
class Reactive:
    name: ClassVar[str] = "reactive"

    best: Controller | None = None  # of all its policies

    def __post_init__(self) -> None:
        # Of the turn under way:
        self._candidates: list[Candidate] = []
        self._near_lead = False
        self._notes: dict[str, Any] = {}

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        """It needs millions of steps, and one policy for all of them."""
        return (
            settings.method == "auto"
            and not (shape.slow or shape.time_varying)
            and shape.symbols * shape.actions <= MOST_CELLS
        )

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Reactive:
        return Reactive()

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(growth=3, patience=2 if self._near_lead else 1, warm_up=ROUNDS * ROUND_STEPS)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Each turn anneals afresh, more slowly than the last."""
        yield 0.0
        shape, scale = sampler.shape, turn.budget**0.5
        counter, rounds = AdvantageCounter(shape, min(shape.discount, DISCOUNT)), round(ROUNDS * scale)
        stop = min(shape.horizon, round(3 / (1 - counter.discount)))
        scores, spread, length = np.zeros((shape.symbols + 1, shape.actions)), 0.0, min(sampler.length, stop)
        with sampler.phase("anneal"):
            for number, heat in enumerate(np.geomspace(HOT, COLD, rounds)):
                # In all, a quarter of the steps left at most.
                episodes = sampler.affordable(ROUND_STEPS * scale * sampler.width / length, 4 * rounds * stop, least=0)
                playing = Behaviour(ReactiveController.of(softmax(scores, axis=1)), stop=stop)
                items = sampler.items([playing], episodes, "anneal", turn.iteration, number)
                before = sampler.spent.steps
                sums, returns = sampler.reduce(items, counter).result()
                length = (sampler.spent.steps - before) / episodes
                if spread := spread or returns.stderr(0) * episodes**0.5:
                    scores = stepped(scores, sums, heat * spread)
        self._candidates = [Candidate(greedy(scores, shape), None, 1)]
        self._notes = {"rounds": rounds, "mean_return": float(returns.mean[0])}

    def candidates(self) -> list[Candidate]:
        return self._candidates

    def review(self, outcome: Outcome) -> Review:
        """Slower annealing gains a little at a time, which is worth having only near the lead."""
        self.best = outcome.best.candidate.controller if outcome.best else None
        near = outcome.best and outcome.incumbent and outcome.incumbent.value - outcome.best.value < outcome.gain / 50
        self._near_lead = bool(near)
        return Review({self.name: self._notes})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return [Behaviour(self.best, burst_rate=0.1, burst_length=2)] if self.best else []


def stepped(scores: NDArray[np.float64], sums: NDArray[np.float64], temperature: float) -> NDArray[np.float64]:
    """One step of natural policy gradient with a bonus for entropy. `sums` are those of `Advantages`."""
    weights, totals = sums[..., 0], sums[..., 1]
    usual = totals.sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
    advantages = totals / (weights + 1e-300) - usual
    standing = scores - (softmax(scores, axis=1) * scores).sum(axis=1, keepdims=True)
    scores = scores + np.clip(RATE * (advantages / temperature - standing), -1, 1) * weights / (weights + 1)
    return np.maximum(scores - scores.max(axis=1, keepdims=True), -RAREST)


def greedy(scores: NDArray[np.float64], shape: Shape) -> WindowController:
    """The window policy that plays the highest score. Its node is the action to play."""
    choices = scores.argmax(axis=1).astype(np.uint16)
    successor, actions = np.tile(choices[:-1], (shape.actions, 1)), np.arange(shape.actions)[None, None]
    return WindowController.of(successor, actions, np.zeros(shape.horizon), choices[-1])
