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

SMALLEST = 1e-4  # smaller chances are mostly the prior's, and would make up nearly all of the file


def pomdp_text(
    refit: HmmLearner, shape: Shape, vocabulary: dict[str, Any], controller: Controller | None = None
) -> str | None:
    """The model behind `controller`, the run's winner; without one, the best by held-out likelihood, if any."""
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
    words = Vocabulary.of(vocabulary)
    tables = TabularModel(
        _tidy(model.start),
        _tidy(model.transition),
        _tidy(model.emission.transpose(0, 2, 1)),
        model.reward,
        shape.discount,
        action_names=_names([words.action_name(a) for a in range(shape.actions)]),
        observation_names=_names([words.observation_name(o) for o in range(shape.observations)]),
    )
    return format_pomdp(tables, "\n".join(notes))


def _with_reset_step(model: Model) -> Model:
    """The states, then a copy of each that shows the observation from reset, then a state before the reset."""
    states, actions = len(model.start), model.shape.actions
    copied = np.concatenate([np.arange(states), np.arange(states), [0]])
    transition = np.pad(model.transition[:actions, copied], ((0, 0), (0, 0), (0, states + 1)))
    transition[:, -1] = np.pad(model.start @ model.transition[-1], (states, 1))
    emission, reward = model.emission[:actions, :, copied], model.reward[:, copied]
    emission[:, :, states:-1], reward[:, -1] = model.emission[-1], 0
    return Model(model.shape, np.eye(len(copied), dtype=np.float32)[-1], transition, emission, reward)


def _with_end_state(model: Model) -> Model:
    """Send the share of each move that shows the end to one more state, which stays and pays nothing."""
    ending = model.emission[:, model.shape.end]
    transition = np.pad(model.transition * (1 - ending[:, None]), ((0, 0), (0, 1), (0, 1)))
    transition[:, :, -1] = np.maximum(1 - transition.sum(axis=2), 0)
    emission = np.pad(model.emission + 1e-12, ((0, 0), (0, 0), (0, 1)))
    emission[:, model.shape.end] = np.arange(len(model.start) + 1) == len(model.start)
    start, reward = np.pad(model.start, (0, 1)), np.pad(model.reward, ((0, 0), (0, 1)))
    return replace(model, start=start, transition=transition, emission=emission, reward=reward)


def _tidy(weights: NDArray[Any]) -> NDArray[np.float64]:
    """Distributions along the last axis, without their negligible entries."""
    kept = np.where(weights >= SMALLEST * weights.max(axis=-1, keepdims=True), weights, 0).astype(np.float64)
    return kept / kept.sum(axis=-1, keepdims=True)


def _names(names: list[str]) -> list[str] | None:
    """None where the names say no more than the indices, or do not tell them apart."""
    return None if names == list(map(str, range(len(names)))) or len(set(names)) < len(names) else names
