"""Writes a model in the plainest `.pomdp` grammar, for other tools to read."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from basecamp_dist.problems.models.pomdp.text import KEYWORDS
from basecamp_dist.problems.models.tables import entry_rows, outcomes
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.names import Names, printable
from storage.errors import InputError

_PORTABLE = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED = {*KEYWORDS, "uniform", "identity", "reset", "reward", "cost", "include", "exclude"}


def format_pomdp(model: TabularModel, comment: str = "") -> str:
    """Return the model as text, with one line for each non-zero entry, at full precision.

    Names that other tools would refuse are replaced by indices, and listed in comments.
    """
    if model.horizon is not None:
        raise InputError("the .pomdp format cannot hold a time-varying model")
    lines = [f"# {printable(line)}".rstrip() for line in comment.splitlines()]
    lines += [f"discount: {_number(model.discount)}", "values: reward"]
    states = _declare(lines, "state", model.state_names, model.states)
    actions = _declare(lines, "action", model.action_names, model.actions)
    observations = _declare(lines, "observation", model.observation_names, model.observations)
    rows = [f"{action} : {state}" for action in actions for state in states]
    lines += ["start: " + " ".join(map(_number, model.start.tolist()))]
    lines += ["", *_probabilities("T", model.moves, rows, states)]
    lines += ["", *_probabilities("O", model.sensor, rows, observations)]
    lines += ["", *_rewards(model, rows, states, observations)]
    return "\n".join(lines) + "\n"


def _declare(lines: list[str], kind: str, names: Names, count: int) -> Sequence[str]:
    """Append the header line to `lines`, and return the word that entries should use for each index."""
    if names and all(_PORTABLE.fullmatch(name) and name not in _RESERVED for name in names):
        lines.append(f"{kind}s: {' '.join(names)}")
        return names
    lines.append(f"{kind}s: {count}")
    lines.extend(f"# {kind} {index} is {printable(name)}" for index, name in enumerate(names or ()))
    return [str(index) for index in range(count)]


def _probabilities(key: str, table: csr_array, rows: Sequence[str], columns: Sequence[str]) -> Iterator[str]:
    for row, column, chance in zip(
        entry_rows(table).tolist(), table.indices.tolist(), table.data.tolist(), strict=True
    ):
        yield f"{key}: {rows[row]} : {columns[column]} {_number(chance)}"


def _rewards(
    model: TabularModel, rows: Sequence[str], states: Sequence[str], observations: Sequence[str]
) -> Iterator[str]:
    move, observation = np.arange(model.moves.nnz), None
    if model.rewards_by_observation:
        move, observation, _ = outcomes(model.moves, model.sensor)
    offsets, rewards = np.searchsorted(move, model.moves.indptr).tolist(), model.rewards.tolist()
    for row, low, high in zip(rows, offsets[:-1], offsets[1:], strict=True):
        if len(set(rewards[low:high])) == 1:
            if rewards[low]:
                yield f"R: {row} : * : * {_number(rewards[low])}"
            continue
        for at in range(low, high):
            if rewards[at]:
                last = "*" if observation is None else observations[observation[at]]
                yield f"R: {row} : {states[model.moves.indices[move[at]]]} : {last} {_number(rewards[at])}"


def _number(value: float) -> str:
    """Format a number exactly and without an exponent, which some readers do not accept."""
    text = repr(value)
    return np.format_float_positional(value, trim="0") if "e" in text else text
