"""A problem, ready to be learned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from workers.simulators.gym.simulator import GymSimulator
from workers.work import Divisible, Simulator

if TYPE_CHECKING:
    from basecamp_dist.problems.models.pomdpx.model import FactoredModel
    from basecamp_dist.problems.models.tabular import TabularModel
    from workers.reducers.steps import Steps

DEFAULT_HORIZON = 100  # This is the horizon of a problem that declares none.


@dataclass(frozen=True)
class Senses:
    """What a policy is given besides the observation, and which actions it must leave alone."""

    see_rewards: bool = False
    masks: bool = False
    # The vocabulary of a stored run or policy. If given, it decides how the problem is read, in place of the options.
    like: dict[str, Any] | None = None
    max_active: int | None = None  # At most this many of the action's parts may be other than 0 at a time.

    @property
    def sees_rewards(self) -> bool:
        return bool(self.like.get("see_rewards")) if self.like else self.see_rewards

    @property
    def obeys_masks(self) -> bool:
        return bool(self.like.get("masks")) if self.like else self.masks


@dataclass(frozen=True)
class Problem:
    """A simulator, with what is known about it from its declaration and from probing it."""

    name: str
    simulator: Simulator
    # What action and observation indices stand for, as JSON: see `basecamp_dist.problems.symbols.vocabulary`.
    vocabulary: dict[str, Any]
    # A tabular problem's tables. They serve exact evaluation and `inspect`, and are saved. No learner gets them.
    model: TabularModel | None = None
    factors: FactoredModel | None = None  # This takes the place of `model` for a factored model.
    # How to make a simulator again on resume, as JSON. None for tabular models and for closures.
    recipe: dict[str, Any] | None = None
    # The limit on an episode's steps that a simulator declares, if it does.
    step_limit: int | None = None
    bounds: Sequence[tuple[float, float]] = ()  # The declared (low, high) of each part of the observation.
    action_defaults: dict[str, Any] | None = None  # The values of the keys that a rule's action may leave out.
    # The rest is found by playing some episodes: see `basecamp_dist.problems.gym.seeding`.
    drifts: bool = False  # A seed does not fix an episode, so the distribution of episodes may change over time.
    one_copy: bool = False  # All copies of the simulator would play the same episodes, so only one may be used.
    warnings: tuple[str, ...] = ()
    # The random episodes from which the alphabet was learned, if this process played them.
    opening: Steps | None = field(default=None, compare=False, repr=False)

    def as_ongoing(self, ongoing: bool) -> Problem:
        simulator: Any = self.simulator
        shape = replace(simulator.shape, ongoing=ongoing)
        return self if shape == simulator.shape else replace(self, simulator=replace(simulator, shape=shape))

    @property
    def make_seconds(self) -> float:
        """The time that it took to make the Gymnasium environment, or 0 for any other simulator."""
        return self.simulator.host.make_seconds if isinstance(self.simulator, GymSimulator) else 0.0

    @property
    def divisible(self) -> bool:
        """Whether a batch of episodes can be split among workers without changing them."""
        return isinstance(self.simulator, Divisible) and self.simulator.divisible
