"""A POMDP given by tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import check_limit, check_sizes
from basecamp_dist.problems.models.arrays import AXES, Table, numbers, steps_of
from basecamp_dist.problems.models.tables import entry_rows, normalised, outcome_counts, outcomes
from basecamp_dist.problems.names import Names, checked_names, label
from storage.errors import InputError
from workers.arrays import Floats, Indices
from workers.shape import LARGEST_REWARD

if TYPE_CHECKING:
    from workers.simulators.tabular import Dynamics

FORMAT = 1
NAME_KEYS = ("state_names", "action_names", "observation_names")
# Up to this many outcomes, one draw from a joint table of next state and observation is faster than a draw from each of
# two smaller tables.
_CACHED_OUTCOMES = 2**17

# This maps arrays of transition rows, next states and observations, each [n], to rewards [n].
RewardAt = Callable[[Indices, Indices, Indices], Floats]


class TabularModel:
    """A POMDP given by tables: checked, and stored sparsely.

    Args:
        start: [S], the distribution of the first state.
        transition: [A, S, S'], or a list of one SciPy sparse matrix for each action.
        observation: [A, S', O], by the state arrived in; or such a list.
        reward: [A, S], or [A, S, S'] where that shape cannot be [H, A, S].
        discount: in [0, 1].
        outcome_reward: [A, S, S', O], added to `reward`. Give length 1 to each axis that it does not depend on.
        horizon: the number of steps, unless the learner is given another.

    A leading axis of length H on any dense table makes the model time-varying, with horizon H.
    """

    start: NDArray[np.float64]  # [states]
    # The transition table, [layers * actions * states, states]. A layer holds one step's tables.
    # The row for a state and an action is (layer * actions + action) * states + state.
    moves: csr_array
    # The observation table, [layers * actions * states, observations]. Its rows are numbered in the same way, by the
    # next state.
    sensor: csr_array
    rewards: NDArray[np.float64]  # There is one for each entry of `moves`, or for each of `tables.outcomes`.
    discount: float
    horizon: int | None  # None if the tables do not vary with time
    # This is not stored with the tables, since a run records the horizon that it uses.
    default_horizon: int | None = None
    # [states]: for a factored model, the index of the fully observed variables' values, which the agent sees before its
    # first action.
    shown_at_start: NDArray[np.int64] | None = None
    state_names: Names
    action_names: Names
    observation_names: Names

    def __init__(
        self,
        start: ArrayLike,
        transition: Any,
        observation: Any,
        reward: ArrayLike | None = None,
        discount: float = 1.0,
        *,
        outcome_reward: ArrayLike | None = None,
        horizon: int | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
    ) -> None:
        start = numbers(start, "start")
        if start.ndim != 1:
            raise InputError(f"start has shape {start.shape}, but must have one axis, over the states")
        if reward is None and outcome_reward is None:
            raise InputError("a model needs reward, outcome_reward or both")
        moves, sensor = Table.of(transition, "transition"), Table.of(observation, "observation")
        states = len(start)
        steps = {"transition": steps_of("transition", moves.shape, (None, states, states))}
        actions = moves.shape[-3]
        steps["observation"] = steps_of("observation", sensor.shape, (actions, states, None))
        sizes = (actions, states, states, sensor.shape[-1])
        terms = []
        if outcome_reward is not None:
            extra = numbers(outcome_reward, "outcome_reward")
            given = ((0,) * 4 + extra.shape)[-4:]
            expected = tuple(1 if length == 1 else size for length, size in zip(given, sizes, strict=True))
            steps["outcome_reward"] = steps_of("outcome_reward", extra.shape, expected)
            terms.append(_checked_rewards(extra, "outcome_reward"))
        self.default_horizon = _checked_horizon(horizon)
        if reward is not None:
            reward = _checked_rewards(numbers(reward, "reward"), "reward")
            by_next_state = _is_by_next_state(reward.shape, sizes[:3], _common_steps(steps), self.default_horizon)
            steps["reward"] = None if by_next_state else steps_of("reward", reward.shape, sizes[:2])
            terms.insert(0, reward[..., None] if by_next_state else reward[..., None, None])
        self.horizon = _common_steps(steps)
        if self.horizon and self.default_horizon not in (None, self.horizon):
            raise InputError(f"horizon is {self.default_horizon}, but the tables are for {self.horizon} steps")
        layers = self.horizon or 1
        check_sizes(states, actions, sizes[-1], layers)

        self.discount = checked_discount(discount)
        self.state_names = checked_names(state_names, states, "state")
        self.action_names = checked_names(action_names, actions, "action")
        self.observation_names = checked_names(observation_names, sizes[-1], "observation")
        self.start = checked_start(start)
        self.moves, self.sensor = self._checked(moves, actions), self._checked(sensor, actions)

        def reward_at(row: Indices, next_state: Indices, observed: Indices) -> Any:
            index = (*np.unravel_index(row, (layers, actions, states)), next_state, observed)
            return sum(np.broadcast_to(term, (layers, *sizes))[index].astype(np.float64) for term in terms)

        self.rewards = tabulate_rewards(self.moves, self.sensor, reward_at, terms[-1].shape[-1] > 1)

    def _checked(self, table: Table, actions: int) -> csr_array:
        def describe(row: int) -> str:
            step, action, state = map(int, np.unravel_index(row, (self.horizon or 1, actions, self.states)))
            at_step = f"step {step}, " if len(table.shape) == 4 else ""
            return (
                f"the {table.key} probabilities for {at_step}"
                f"action {label(self.action_names, action)} and {AXES[table.key][1]} {label(self.state_names, state)}"
            )

        rows = table.rows(self.horizon or 1)
        try:
            return normalised(rows, describe)
        except InputError as error:
            raise InputError(f"{error}{table.swap_hint()}") from None

    @classmethod
    def _of(cls, **fields: Any) -> TabularModel:
        """Build a model directly from its attributes, which the caller has already checked."""
        model = cls.__new__(cls)
        vars(model).update(fields)
        return model

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def actions(self) -> int:
        return int(self.moves.shape[0]) // (self.layers * self.states)

    @property
    def observations(self) -> int:
        return int(self.sensor.shape[1])

    @property
    def layers(self) -> int:
        """The number of steps with tables of their own: the horizon if the model is time-varying, and otherwise 1."""
        return self.horizon or 1

    @property
    def rewards_by_observation(self) -> bool:
        return len(self.rewards) > int(self.moves.nnz)

    @cached_property
    def mean_reward(self) -> NDArray[np.float64]:
        """The expected immediate reward, [layers, actions, states]."""
        by_move: NDArray[Any] = self.rewards
        if self.rewards_by_observation:
            joint = outcomes(self.moves, self.sensor)
            by_move = np.bincount(joint.move, joint.chance * self.rewards)
        means = np.add.reduceat(self.moves.data * by_move, self.moves.indptr[:-1])
        return means.reshape(self.layers, self.actions, self.states)

    def dynamics(self, cuts: Sequence[float] = ()) -> Dynamics:
        """Lay out the tables for the simulator. With `cuts`, each observation also shows which bin the reward is in."""
        from workers.simulators.tabular import Dynamics, Rows  # It is imported late because it loads Numba.

        moves, sensor = self.moves, self.sensor
        counts = outcome_counts(moves, sensor)
        if not (cuts or self.rewards_by_observation) and counts.sum() > max(_CACHED_OUTCOMES, moves.nnz + sensor.nnz):
            return Dynamics(
                self.start,
                Rows(moves.indptr, moves.data, moves.indices, np.zeros(moves.nnz, np.uint8), self.rewards),
                Rows(sensor.indptr, sensor.data, np.zeros(sensor.nnz, np.uint8), sensor.indices, np.zeros(sensor.nnz)),
            )
        move, observation, chance = outcomes(moves, sensor)
        offsets = np.concatenate([[0], np.cumsum(counts)])[moves.indptr]
        rewards = self.rewards if self.rewards_by_observation else self.rewards[move]
        observation = observation * (len(cuts) + 1) + np.searchsorted(cuts, rewards)
        return Dynamics(self.start, Rows(offsets, moves.data[move] * chance, moves.indices[move], observation, rewards))

    def to_arrays(self) -> dict[str, Any]:
        """Return the whole model as arrays and JSON values."""
        stored: dict[str, Any] = {"format": FORMAT, "discount": self.discount, "horizon": self.horizon}
        stored |= {"observations": self.observations, "start": self.start, "rewards": self.rewards}
        for key, table in (("moves", self.moves), ("sensor", self.sensor)):
            stored[f"{key}_offsets"] = table.indptr.astype(np.int32)
            stored[f"{key}_columns"] = table.indices.astype(np.int32)
            stored[f"{key}_chances"] = table.data
        return stored | {key: getattr(self, key) and list(getattr(self, key)) for key in NAME_KEYS}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> TabularModel:
        """Rebuild and check a model from the result of `to_arrays`."""
        if stored.get("format") != FORMAT:
            raise InputError(f"the stored model has format {stored.get('format')!r}; this version reads {FORMAT}")

        def table(key: str, columns: int) -> csr_array:
            parts = [np.array(stored[f"{key}_{part}"]) for part in ("chances", "columns", "offsets")]
            rows = csr_array(tuple(parts), shape=(len(parts[2]) - 1, columns))
            rows.check_format()  # The kernels do not check their indices.
            return normalised(rows, lambda row: f"the {key} in row {row}")

        try:
            model = cls._of(
                start=checked_start(stored["start"]),
                moves=table("moves", len(stored["start"])),
                sensor=table("sensor", int(stored["observations"])),
                rewards=_checked_rewards(np.array(stored["rewards"], np.float64), "rewards"),
                discount=checked_discount(stored["discount"]),
                horizon=None if stored["horizon"] is None else int(stored["horizon"]),
                **{key: None if stored[key] is None else tuple(stored[key]) for key in NAME_KEYS},
            )
            if not model.moves.shape[0] == model.sensor.shape[0] == model.layers * model.actions * model.states:
                raise ValueError("its tables differ in size")
            if len(model.rewards) not in (model.moves.nnz, outcome_counts(model.moves, model.sensor).sum()):
                raise ValueError("its rewards do not fit its tables")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the stored model is damaged: {error}") from None
        return model

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TabularModel):
            return NotImplemented
        theirs = other.to_arrays()
        return all(np.array_equal(value, theirs[key]) for key, value in self.to_arrays().items())

    def __repr__(self) -> str:
        sizes = f"states={self.states}, actions={self.actions}, observations={self.observations}"
        return f"TabularModel({sizes}, discount={self.discount:g}, horizon={self.horizon})"


def tabulate_rewards(moves: csr_array, sensor: csr_array, at: RewardAt, by_observation: bool) -> NDArray[np.float64]:
    """Return one reward for each move, or for each outcome if the reward depends on the observation.

    `by_observation` says that it may. If it turns out not to, there is still only one for each move.
    """
    rows = entry_rows(moves)
    if not by_observation:
        return at(rows, moves.indices, np.zeros_like(rows)) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    move, observation, _ = outcomes(moves, sensor)
    rewards = at(rows[move], moves.indices[move], observation) + 0.0
    first = rewards[np.flatnonzero(np.diff(move, prepend=-1))]
    return first if np.array_equal(first[move], rewards) else rewards


def checked_start(start: NDArray[Any]) -> NDArray[np.float64]:
    """Check and normalise the start distribution, [states]."""
    return normalised(csr_array(start[None], dtype=np.float64), lambda _: "the start probabilities").toarray()[0]


def checked_discount(discount: Any) -> float:
    value = numbers(discount, "discount")
    if value.size != 1:
        raise InputError(f"discount must be one number, but has shape {value.shape}")
    if not 0 <= value.item() <= 1:
        raise InputError(f"discount must lie between 0 and 1, not {value.item():g}")
    return float(value.item())


def _checked_horizon(horizon: Any) -> int | None:
    """Return the horizon as an int, or None if it is absent or infinite."""
    value = numbers(np.inf if horizon is None else horizon, "horizon")
    if value.size != 1 or not (value.item() >= 1 and value == np.floor(value)):
        shown = f"{value.item():g}" if value.size == 1 else f"an array of shape {value.shape}"
        raise InputError(f"horizon must be one whole number from 1 up, not {shown}")
    if np.isinf(value):
        return None
    check_limit("steps", int(value.item()), "the horizon")
    return int(value.item())


def _is_by_next_state(shape: tuple[int, ...], sizes: tuple[int, ...], steps: int | None, horizon: int | None) -> bool:
    """Decide whether a reward array is [A, S, S'] rather than [H, A, S], and raise InputError if it could be either.

    `sizes` is (A, S, S'). `steps` is H if another table varies with time.
    """
    if shape != sizes or shape[1:] != sizes[:2]:
        return shape == sizes
    if steps or horizon not in (None, shape[0]):
        return (steps or horizon) != shape[0]
    raise InputError(
        f"reward has shape {shape}, which can be [action, state, next state] or [step, action, state]. Give it as "
        "outcome_reward instead: reward[..., None] if it depends on the next state, "
        f"or reward[..., None, None] if it varies with time over a horizon of {shape[0]}"
    )


def _checked_rewards(rewards: NDArray[Any], key: str) -> NDArray[Any]:
    wrong = ~(np.abs(rewards) <= np.float64(LARGEST_REWARD))
    if wrong.any():
        index = [int(i) for i in np.unravel_index(wrong.argmax(), rewards.shape)]
        raise InputError(
            f"{key}{index} is {rewards[tuple(index)]:g}; rewards must be finite, and at most {LARGEST_REWARD:g} in size"
        )
    return rewards


def _common_steps(steps: dict[str, int | None]) -> int | None:
    """Return the number of steps that all time-varying tables share, or None if no table varies with time."""
    varying = {key: count for key, count in steps.items() if count is not None}
    if len(set(varying.values())) > 1:
        lengths = ", ".join(f"{key} has {count}" for key, count in varying.items())
        raise InputError(f"the tables disagree on the number of steps: {lengths}")
    return next(iter(varying.values()), None)
