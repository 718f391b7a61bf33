"""Natural policy gradient (Kakade, 2001) with an annealed entropy bonus, for a tabular softmax policy.

The policy is reactive: its state s is just the last action and observation. Each round estimates the advantages
A(s, a) from Monte Carlo returns, and updates

    logit(s, a) += step_size * (A(s, a) / temperature - logit(s, a))

whose fixed point is the softmax of A / temperature. The temperature falls geometrically over a turn. While it is high
the policy keeps every route open, so it does not settle for the first one that pays.

A plan on a window model can rely on a short cut that does not exist, such as collecting one prize twice. Real returns
cannot mislead in that way, so this learner finds policies for which the last observation is memory enough.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, with_exploration
from basecamp_dist.loop.learner import Metrics, Outcome, Pace, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.arrays import Floats
from workers.playing import Controller
from workers.policies.reactive import ReactiveController
from workers.policies.window import WindowController
from workers.reducers.advantages import AdvantageCounter
from workers.shape import Shape


@dataclass(frozen=True)
class Defaults:
    max_logits: int = 500_000  # A larger table, of symbols times actions, has too few samples for each entry.
    # The size of the first turn. Both grow with the square root of the budget, so later turns anneal more slowly.
    rounds: int = 80
    round_steps: float = 1.5e5
    # Temperatures are in standard deviations of random play's return, so that the scale of rewards does not matter.
    first_temperature: float = 0.3
    last_temperature: float = 0.003
    step_size: float = 0.3  # A partial step averages the noisy advantages of several rounds.
    min_logit: float = -12  # Relative to the likeliest action, so that every action is still tried now and then.
    max_discount: float = 0.98  # With a higher discount, returns would be mostly noise.
    effective_horizons: float = 3  # Episodes stop after this many times 1 / (1 - discount), when 5% of weight is left.
    share_of_steps_left: float = 0.25  # A turn takes at most this, which leaves room for the race and for its peers.
    growth: float = 3  # A turn starts afresh, so only a much slower annealing is likely to do better.
    patience: int = 1
    # Slower annealing gains a little at a time, which is worth a second try only near the incumbent.
    patience_near_lead: int = 2
    near_lead: float = 0.02  # As a share of the incumbent's gain over random play.


DEFAULTS = Defaults()


@dataclass
class Reactive:
    name: ClassVar[str] = "reactive"

    best: Controller | None = None  # The best of all its policies.

    def __post_init__(self) -> None:
        # These belong to the turn under way, and are not stored.
        self._candidates: list[Candidate] = []
        self._metrics: Metrics = {}
        self._near_lead = False

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        """It needs millions of steps, and uses the same policy at every step of an episode."""
        fits = shape.symbols * shape.actions <= DEFAULTS.max_logits
        return settings.method == "auto" and fits and not (shape.slow or shape.time_varying)

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Reactive:
        return Reactive()

    def pace(self, sampler: Sampler) -> Pace:
        patience = DEFAULTS.patience_near_lead if self._near_lead else DEFAULTS.patience
        return Pace(DEFAULTS.growth, patience, warm_up=DEFAULTS.rounds * DEFAULTS.round_steps, awaits_cover=False)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        """Anneal from the uniform policy. Nothing is carried over from earlier turns."""
        yield 0.0
        shape, scale = sampler.shape, turn.budget**0.5
        counter = AdvantageCounter(shape, min(shape.discount, DEFAULTS.max_discount))
        rounds, round_steps = round(DEFAULTS.rounds * scale), DEFAULTS.round_steps * scale * sampler.width
        stop = min(shape.horizon, round(DEFAULTS.effective_horizons / (1 - counter.discount)))
        reserved_steps = rounds * stop / DEFAULTS.share_of_steps_left  # For each episode of a round.
        temperatures = np.geomspace(DEFAULTS.first_temperature, DEFAULTS.last_temperature, rounds)
        logits = np.zeros((shape.symbols + 1, shape.actions))  # The last row is for the start of an episode.
        return_std, episode_length = 0.0, min(sampler.length, stop)
        with sampler.phase("anneal"):
            for number, temperature in enumerate(temperatures):
                episodes = sampler.affordable(round_steps / episode_length, reserved_steps, least=0)
                behaviour = Behaviour(ReactiveController.of(softmax(logits, axis=1)), stop=stop)
                items = sampler.items([behaviour], episodes, "anneal", turn.iteration, number)
                steps_before = sampler.spent.steps
                sums, returns = sampler.reduce(items, counter).result()
                episode_length = (sampler.spent.steps - steps_before) / episodes
                # The policy stays uniform until its returns first differ, and that round sets the scale.
                return_std = return_std or returns.stderr(0) * episodes**0.5
                if return_std:
                    logits = gradient_step(logits, sums, temperature * return_std)
        self._candidates = [Candidate(greedy(logits, shape), None, 1)]
        self._metrics = {"rounds": rounds, "mean_return": float(returns.mean[0])}

    def candidates(self) -> list[Candidate]:
        return self._candidates

    def review(self, outcome: Outcome) -> Review:
        own, incumbent = outcome.best, outcome.incumbent
        self.best = own.candidate.controller if own else None
        self._near_lead = bool(own and incumbent and incumbent.value - own.value < DEFAULTS.near_lead * outcome.gain)
        return Review({self.name: self._metrics})

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return [with_exploration(self.best)] if self.best else []


def gradient_step(logits: Floats, sums: Floats, temperature: float) -> Floats:
    """Return the logits [states, actions] after one update. `sums` are those of `Advantages`.

    No logit moves by more than 1, and one whose action has few samples moves less.
    """
    weights, weighted_returns = sums[..., 0], sums[..., 1]
    baseline = weighted_returns.sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
    advantages = weighted_returns / (weights + 1e-300) - baseline
    centred = logits - (softmax(logits, axis=1) * logits).sum(axis=1, keepdims=True)
    step = np.clip(DEFAULTS.step_size * (advantages / temperature - centred), -1, 1)
    logits = logits + step * weights / (weights + 1)
    return np.maximum(logits - logits.max(axis=1, keepdims=True), DEFAULTS.min_logit)


def greedy(logits: Floats, shape: Shape) -> WindowController:
    """Return the window policy that plays the action with the highest logit. Each node is the action to play."""
    choices = logits.argmax(axis=1).astype(np.uint16)
    successor, actions = np.tile(choices[:-1], (shape.actions, 1)), np.arange(shape.actions)[None, None]
    return WindowController.of(successor, actions, np.zeros(shape.horizon), choices[-1])
