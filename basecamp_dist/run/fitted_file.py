"""The fitted model as a `.pomdp` file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.planning.model import Model
from basecamp_dist.problems.models.pomdp.writer import format_pomdp
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from workers.playing import Controller
from workers.shape import Shape

# Entries below this share of their row's largest are dropped. They come mostly from the prior, and would make up nearly
# all of the file.
MIN_RELATIVE_PROBABILITY = 1e-4


def pomdp_text(
    refit: HmmLearner, shape: Shape, vocabulary: dict[str, Any], controller: Controller | None = None
) -> str | None:
    """Return the fitted model in the `.pomdp` format, or None if none was fitted.

    It is the model that `controller`, the run's best policy, was planned on. Failing that, it is the one with the best
    held-out likelihood.
    """
    if (model := refit.fitted_model(shape, controller)) is None:
        return None
    notes = [
        f"Fitted to simulated episodes by basecamp-dist. Its {len(model.start)} hidden states have no set meaning."
    ]
    if shape.first_observation:
        model = _with_reset_step(model)
        notes.append("The first action only resets the episode, so the values here are one discount factor smaller.")
    if shape.terminates:
        model = _with_end_state(model)
        notes.append("The last state and the last observation stand for a terminated episode.")
    names = Vocabulary.of(vocabulary)
    tables = TabularModel(
        _pruned(model.start),
        _pruned(model.transition),
        _pruned(model.emission.transpose(0, 2, 1)),
        model.reward,
        shape.discount,
        action_names=_names([names.action_name(a) for a in range(shape.actions)]),
        observation_names=_names([names.observation_name(o) for o in range(shape.observations)]),
    )
    return format_pomdp(tables, "\n".join(notes))


def _with_reset_step(model: Model) -> Model:
    """Express the observation from reset, which the format lacks, as an extra first step.

    The new states are the old ones, then a copy of each that emits the observation from reset, and last a start state
    that leads to those copies.
    """
    states, actions = len(model.start), model.shape.actions
    copied = np.concatenate([np.arange(states), np.arange(states), [0]])
    transition = np.pad(model.transition[:actions, copied], ((0, 0), (0, 0), (0, states + 1)))
    transition[:, -1] = np.pad(model.start @ model.transition[-1], (states, 1))
    emission, reward = model.emission[:actions, :, copied], model.reward[:, copied]
    emission[:, :, states:-1], reward[:, -1] = model.emission[-1], 0
    return Model(model.shape, np.eye(len(copied), dtype=np.float32)[-1], transition, emission, reward)


def _with_end_state(model: Model) -> Model:
    """Express termination as an absorbing state with no reward, which alone emits the `end` observation."""
    ending = model.emission[:, model.shape.end]
    transition = np.pad(model.transition * (1 - ending[:, None]), ((0, 0), (0, 1), (0, 1)))
    transition[:, :, -1] = np.maximum(1 - transition.sum(axis=2), 0)
    emission = np.pad(model.emission + 1e-12, ((0, 0), (0, 0), (0, 1)))
    emission[:, model.shape.end] = np.arange(len(model.start) + 1) == len(model.start)
    start, reward = np.pad(model.start, (0, 1)), np.pad(model.reward, ((0, 0), (0, 1)))
    return replace(model, start=start, transition=transition, emission=emission, reward=reward)


def _pruned(weights: NDArray[Any]) -> NDArray[np.float64]:
    """Drop the negligible entries of the distributions along the last axis, and normalise them again."""
    kept = np.where(weights >= MIN_RELATIVE_PROBABILITY * weights.max(axis=-1, keepdims=True), weights, 0).astype(
        np.float64
    )
    return kept / kept.sum(axis=-1, keepdims=True)


def _names(names: list[str]) -> list[str] | None:
    """Return the names, or None if they are only the indices or are not unique."""
    return None if names == list(map(str, range(len(names)))) or len(set(names)) < len(names) else names
