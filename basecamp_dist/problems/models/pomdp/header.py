"""The statements that describe a model as a whole: its sizes, names, discount and start."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.problems.limits import LIMITS, check_sizes
from basecamp_dist.problems.models.pomdp.assignments import ANY
from basecamp_dist.problems.models.pomdp.text import Located, Statement, Text, as_number, has_thousands, unknown_keyword
from basecamp_dist.problems.models.tabular import checked_discount, checked_start
from basecamp_dist.problems.names import Names, quoted, suggestion
from storage.errors import InputError

_COLONLESS = re.compile(  # This matches a header line whose colon was forgotten.
    r"(discount|start|states|actions|observations) [-+.]*\d\S*|start (uniform|include|exclude)|values (reward|cost)s?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Axis:
    """The states, the actions or the observations that a file declares."""

    kind: str  # state, action or observation
    count: int
    names: Names

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {"*": ANY} | {name: index for index, name in enumerate(self.names or ())}

    @cached_property
    def _accepts_indices(self) -> bool:
        """Whether a number may be read as an index. With names such as 1 2 3 it may not, since it is ambiguous."""
        return not any(name.isdecimal() and name != str(index) for index, name in enumerate(self.names or ()))

    def find(self, word: str) -> int | None:
        """Return the index that a name or a number stands for, ANY for `*`, or None if it is unknown."""
        index = self._indices.get(word)
        if index is None and word.isdecimal() and len(word) < 20 and self._accepts_indices and int(word) < self.count:
            return int(word)
        return index

    def unknown(self, word: str) -> str:
        """Return the error message for a word that `find` does not know."""
        if not self.names or (word.isdecimal() and self._accepts_indices):
            return f"unknown {self.kind} {quoted(word)}; the {self.kind}s are numbered 0 to {self.count - 1}"
        return f"unknown {self.kind} {quoted(word)}{suggestion(word, self.names)}"


@dataclass(frozen=True)
class Header:
    states: Axis
    actions: Axis
    observations: Axis
    discount: float
    sign: float  # -1 if the file gives costs
    start: NDArray[np.float64]  # [states]


@contextmanager
def blaming(text: Text, statement: Statement) -> Iterator[None]:
    """Add the statement's file and line to any InputError that lacks them."""
    try:
        yield
    except Located:
        raise
    except InputError as error:
        raise text.error(statement, str(error)) from None


def read_header(text: Text) -> Header:
    found: dict[str, Statement] = {}
    for statement in text.statements(entries=False):
        key, words = statement.keyword.split()[0], text.words(statement)
        text.check_no_keyword(statement, words)
        if key in found:
            raise text.error(statement, f"{key} is given twice; the first is on line {text.line(found[key].begin)}")
        if not words:
            raise text.error(statement, f"nothing follows '{key}:'")
        found[key] = statement
    axes = []
    for key in ("states", "actions", "observations"):
        if key not in found:
            raise Located(f"{text.name}: there is no '{key}:' line")
        axes.append(_read_axis(text, found[key]))
    states, actions, observations = axes
    with blaming(text, found["actions"]):
        check_sizes(states.count, actions.count, observations.count)
    return Header(
        states,
        actions,
        observations,
        _read_discount(text, found["discount"]) if "discount" in found else 1.0,
        _read_sign(text, found["values"]) if "values" in found else 1.0,
        _read_start(text, found["start"], states) if "start" in found else np.full(states.count, 1 / states.count),
    )


def _read_axis(text: Text, statement: Statement) -> Axis:
    words, plural = text.words(statement), statement.keyword
    kind, limit = plural[:-1], LIMITS[plural]
    if len(words) == 1 and has_thousands(words[0]):  # It would otherwise be taken for a name.
        raise text.error(statement, f"write the number of {plural} without commas, not as {quoted(words[0])}")
    is_count = len(words) == 1 and words[0].lstrip("+-")[:1].isdecimal() and as_number(words[0]) is not None
    count = float(words[0]) if is_count else len(words)
    if count > limit:
        raise text.error(statement, f"the model has {count:,.0f} {plural}; the limit is {limit:,}")
    if is_count:
        if count < 1 or count != int(count):
            raise text.error(statement, f"the number of {plural} must be a whole number from 1 up, not {count:g}")
        return Axis(kind, int(count), None)
    _check_no_stray_line(text, statement, words)
    seen = set()
    for at, word in enumerate(words):
        if word in seen:
            raise text.error(statement, f"duplicate {kind} name {quoted(word)}", at)
        if word == "*":
            raise text.error(statement, "'*' is the wildcard, and cannot be a name", at)
        if word[-1] in ",;":
            raise text.error(statement, f"{quoted(word)}: separate names with spaces alone", at)
        seen.add(word)
    return Axis(kind, len(words), tuple(words))


def _check_no_stray_line(text: Text, statement: Statement, words: list[str]) -> None:
    """Refuse a line that lacks its colon, which would otherwise be read as more names in the list before it."""
    lines = [line.split() for line in text.text[statement.begin : statement.end].split("\n") if line.strip()]
    after_count = len(lines[0]) == 1 and words[0].isdecimal()
    at = len(lines[0])
    for number, line in enumerate(lines[1:]):
        follows_count = after_count and number == 0 and as_number(line[0]) is None
        if follows_count or _COLONLESS.fullmatch(" ".join(line[:2])):
            raise text.error(statement, unknown_keyword(line[0]), at)
        at += len(line)


def _read_discount(text: Text, statement: Statement) -> float:
    values = text.numbers(statement, text.words(statement), 0, signed=True)
    if len(values) > 1:
        raise text.error(statement, f"discount takes one number, found {len(values)}", 1)
    with blaming(text, statement):
        return checked_discount(values[0])


def _read_sign(text: Text, statement: Statement) -> float:
    given = " ".join(text.words(statement))
    sign = {"reward": 1.0, "cost": -1.0}.get(given.lower().removesuffix("s"))
    if sign is None:
        raise text.error(statement, f"values must be 'reward' or 'cost', not {quoted(given)}")
    return sign


def _read_start(text: Text, statement: Statement, states: Axis) -> NDArray[np.float64]:
    words = text.words(statement)
    indices = [states.find(word) for word in words]
    if statement.keyword == "start":
        if indices == [None] and words[0].lower() == "uniform":
            return np.full(states.count, 1 / states.count)
        if _are_probabilities(words, indices, states):
            values = text.numbers(statement, words, 0, signed=False)
            if len(values) != states.count:
                needs = f"start needs {states.count} probabilities, found {len(values)}"
                raise text.error(statement, f"{needs}; to list states by number, write 'start include:'")
            with blaming(text, statement):
                return checked_start(np.array(values))
    chosen = np.zeros(states.count, bool)
    for at, index in enumerate(indices):
        if index is None:
            raise text.error(statement, states.unknown(words[at]), at)
        chosen[slice(None) if index == ANY else index] = True
    if statement.keyword.endswith("exclude"):
        chosen = ~chosen
    if not chosen.any():
        raise text.error(statement, "start excludes every state")
    return chosen / chosen.sum()


def _are_probabilities(words: list[str], indices: list[int | None], states: Axis) -> bool:
    """Decide whether the words after a plain `start:` are probabilities rather than a list of states."""
    if len(words) == 1 and indices[0] is not None:
        return False
    if None not in indices and len(set(words)) == len(words):
        numbers = [as_number(word) for word in words]
        full_row = len(words) == states.count and not states.names
        return None not in numbers and (full_row or set(numbers) == {0, 1})
    if len(words) == 1 and words[0].isdecimal() and states.count > 1:
        return False
    return any(as_number(word.replace(",", "")) is not None for word in words[:1])
