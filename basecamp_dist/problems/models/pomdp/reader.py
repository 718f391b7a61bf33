"""Reads a `.pomdp` file into a model."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.models.files import read_bytes
from basecamp_dist.problems.models.pomdp.assignments import ANY, Assignments
from basecamp_dist.problems.models.pomdp.header import Axis, blaming, read_header
from basecamp_dist.problems.models.pomdp.text import Located, Statement, Text, as_number
from basecamp_dist.problems.models.tables import normalised
from basecamp_dist.problems.models.tabular import TabularModel, tabulate_rewards
from basecamp_dist.problems.names import label, printable
from storage.errors import InputError
from workers.arrays import Floats, Indices
from workers.shape import LARGEST_REWARD

_SHORTHANDS = ("uniform", "identity", "reset")
_SHORT_ROW = 16  # For a row up to this long, plain Python is faster than a NumPy call.


def read_pomdp(path: Path) -> TabularModel:
    return parse_pomdp(read_bytes(path, LIMITS["bytes"]), printable(str(path)))


def parse_pomdp(data: bytes | str, name: str = "<text>") -> TabularModel:
    text = Text(data.encode() if isinstance(data, str) else data, name)
    try:
        return _Reader(text).model()
    except Located as error:
        raise InputError(str(error)) from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.header = header = read_header(text)
        self.start_states = np.flatnonzero(header.start)
        states, actions, observations = header.states, header.actions, header.observations
        self.axes: dict[str, tuple[Axis, ...]] = {
            "t": (actions, states, states),
            "o": (actions, states, observations),
            "r": (actions, states, states, observations),
        }
        self.tables = {
            key: Assignments(f"the {key.upper()} table", tuple(axis.count for axis in axes))
            for key, axes in self.axes.items()
        }

    def model(self) -> TabularModel:
        for statement in self.text.statements(entries=True):
            self._assign(statement)
        header, rewards = self.header, self.tables["r"]
        moves, sensor = self._rows("t", "transition", "state"), self._rows("o", "observation", "next state")

        def reward_at(row: Indices, next_state: Indices, observation: Indices) -> Floats:
            return header.sign * rewards.at((*np.divmod(row, header.states.count), next_state, observation))

        return TabularModel._of(
            start=header.start,
            moves=moves,
            sensor=sensor,
            rewards=tabulate_rewards(moves, sensor, reward_at, rewards.names_last_axis),
            discount=header.discount,
            horizon=None,
            state_names=header.states.names,
            action_names=header.actions.names,
            observation_names=header.observations.names,
        )

    def _assign(self, statement: Statement) -> None:
        """Record one T, O or R statement in its table."""
        words, table = self.text.words(statement), self.tables[statement.keyword]
        prefix, first = self._prefix(statement, words)
        rest = table.shape[len(prefix) :]
        if first < len(words) and words[first].lower() in _SHORTHANDS:
            self.text.check_no_keyword(statement, words, first)
            if first + 1 < len(words):
                raise self.text.error(statement, f"nothing may follow {words[first].lower()!r}", first + 1)
            with blaming(self.text, statement):
                self._assign_shorthand(statement, prefix, words[first].lower())
            return
        values = self.text.numbers(statement, words, first, signed=statement.keyword == "r")
        if len(values) != math.prod(rest):
            raise self._wrong_count_error(statement, rest, len(values))
        if statement.keyword == "r" and max(map(abs, values)) > LARGEST_REWARD:
            raise self.text.error(statement, f"rewards must be at most {LARGEST_REWARD:g} in size")
        if len(values) == 1:
            table.set(prefix + [ANY] * len(rest), values[0], statement.begin)
        elif len(rest) == 1 and len(values) <= _SHORT_ROW:
            table.set([*prefix, ANY], 0.0, statement.begin)
            for column, value in enumerate(values):
                if value:
                    table.set([*prefix, column], value, statement.begin)
        else:
            at = np.flatnonzero(values)
            with blaming(self.text, statement):
                table.set_block(prefix, at, np.array(values)[at], statement.begin)

    def _prefix(self, statement: Statement, words: list[str]) -> tuple[list[int], int]:
        """Return the indices that an entry names, and the position of the first word after them."""
        axes = self.axes[statement.keyword]
        prefix: list[int] = []
        if not words:
            raise self.text.error(statement, f"nothing follows '{statement.keyword.upper()}:'")
        at = 0
        while True:
            axis = axes[len(prefix)]
            index = axis.find(words[at])
            colon_follows = at + 1 < len(words) and words[at + 1] == ":"
            is_single_entry = index is not None and at + 2 == len(words)
            if (
                prefix
                and not colon_follows
                and not is_single_entry
                and self._follows_stray_colon(statement, words, at, len(prefix), index)
            ):
                return prefix, at
            if index is None:
                raise self.text.error(statement, axis.unknown(words[at]), at)
            prefix.append(index)
            at += 1 + colon_follows
            if not colon_follows or len(prefix) == len(axes) or at == len(words):
                return prefix, at

    def _follows_stray_colon(
        self, statement: Statement, words: list[str], at: int, given: int, index: int | None
    ) -> bool:
        """Decide whether `words[at]` begins a row or a matrix, so that the colon before it is a stray one."""
        left, shape = len(words) - at, self.tables[statement.keyword].shape
        if index is not None and left - 1 == math.prod(shape[given + 1 :]):
            return False
        if left == 1 and words[at].lower() in _SHORTHANDS:
            return True
        could_be_index = left == 2 and words[at].isdecimal()
        return left == math.prod(shape[given:]) and as_number(words[at]) is not None and not could_be_index

    def _assign_shorthand(self, statement: Statement, prefix: list[int], word: str) -> None:
        table, origin = self.tables[statement.keyword], statement.begin
        rest, column_count = table.shape[len(prefix) :], table.shape[-1]
        if statement.keyword == "r" or not rest:
            raise InputError(f"expected a number; {word!r} stands for a row or a matrix of probabilities")
        if word == "uniform":
            table.set(prefix + [ANY] * len(rest), 1 / column_count, origin)
        elif word == "reset":
            if statement.keyword != "t":
                raise InputError("'reset' is for transitions only")
            table.set_block([*prefix, ANY][:2], self.start_states, self.header.start[self.start_states], origin)
        elif table.shape[1] != column_count:
            raise InputError("'identity' needs as many observations as states")
        elif prefix[1:] in ([], [ANY]):
            table.set_block(prefix[:1], np.arange(column_count) * (column_count + 1), np.ones(column_count), origin)
        else:
            table.set_block(prefix, np.array(prefix[1:]), np.ones(1), origin)

    def _wrong_count_error(self, statement: Statement, rest: tuple[int, ...], found: int) -> Located:
        form = ("entry", "row", "matrix", "table")[len(rest)]
        needed = f"{math.prod(rest):,} {'numbers' if math.prod(rest) > 1 else 'number'}"
        needed += f" ({' x '.join(map(str, rest))})" if len(rest) > 1 else ""
        fault = "too short" if found < math.prod(rest) else "too long"
        cause = f"this {statement.keyword.upper()} {form} is {fault}: it needs {needed}, and has {found:,}"
        return self.text.error(
            statement, cause + ("; for one value throughout, add ': *'" if rest and found == 1 else "")
        )

    def _rows(self, key: str, kind: str, role: str) -> csr_array:
        """Build the T or O table, and check that its rows are distributions."""
        actions, states, _ = self.axes[key]
        failed_row = -1

        def describe(row: int) -> str:
            nonlocal failed_row
            failed_row, (action, state) = row, divmod(row, states.count)
            return (
                f"the {kind} probabilities ({key.upper()}) for action {label(actions.names, action)} "
                f"and {role} {label(states.names, state)}"
            )

        rows = self.tables[key].rows()
        try:
            return normalised(rows, describe)
        except InputError as error:
            raise self.text.error_at(self._row_offset(key, failed_row), str(error)) from None

    def _row_offset(self, key: str, row: int) -> int:
        """Return the text offset where a row was last set, or the end of the file if it never was.

        Within a matrix, the offset is that of the row itself.
        """
        origin, (_, states, column_count) = self.tables[key].origin(row), self.tables[key].shape
        if origin is None:
            return len(self.text.text.rstrip())
        statement = next(s for s in self.text.statements(entries=True) if s.begin == origin)
        prefix, first = self._prefix(statement, self.text.words(statement))
        return self.text.offset(statement, first + row % states * column_count if len(prefix) == 1 else -1)
