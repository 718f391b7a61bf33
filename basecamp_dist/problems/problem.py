"""A problem, ready to be learned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from workers.simulators.gym.simulator import GymSimulator
from workers.work import Divisible, Simulator

if TYPE_CHECKING:
    from basecamp_dist.problems.models.pomdpx.model import FactoredModel
    from basecamp_dist.problems.models.tabular import TabularModel

DEFAULT_HORIZON = 100  # of a problem that has none of its own


@dataclass(frozen=True)
class Senses:
    """What a policy is given besides the observation."""

    see_rewards: bool = False
    masks: bool = False
    like: dict[str, Any] | None = None  # a stored vocabulary to read the problem by, in place of the flags

    @property
    def sees_rewards(self) -> bool:
        return bool(self.like.get("see_rewards")) if self.like else self.see_rewards

    @property
    def obeys_masks(self) -> bool:
        return bool(self.like.get("masks")) if self.like else self.masks


@dataclass(frozen=True)
class Problem:
    name: str
    simulator: Simulator
    # What the indices stand for, as JSON. Policies store it: see `basecamp_dist.problems.symbols.vocabulary`.
    vocabulary: dict[str, Any]
    # For exact evaluation, `inspect` and storing with the run. The learner never gets it.
    model: TabularModel | None = None
    factors: FactoredModel | None = None  # the same, of a model that is simulated from its factors
    # How to make a simulator again on resume, as JSON. None for tabular models and for closures.
    recipe: dict[str, Any] | None = None
    # The limit on an episode's steps that a simulator declares, if it does.
    step_limit: int | None = None
    bounds: Sequence[tuple[float, float]] = ()  # that a simulator declares for each part
    # What playing some episodes has shown: see `basecamp_dist.problems.gym.episode_length`.
    drifts: bool = False  # episodes depend on more than their seeds
    one_copy: bool = False  # every copy of the simulator would play the same episodes
    warnings: tuple[str, ...] = ()

    @property
    def make_seconds(self) -> float:
        """How long its environment took to make, if it has one."""
        return self.simulator.host.make_seconds if isinstance(self.simulator, GymSimulator) else 0.0

    @property
    def divisible(self) -> bool:
        return isinstance(self.simulator, Divisible) and self.simulator.divisible
