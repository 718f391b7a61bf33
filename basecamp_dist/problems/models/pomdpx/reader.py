"""Reads a `.pomdpx` file into a factored model."""

from __future__ import annotations

import graphlib
import logging
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.models.files import read_bytes
from basecamp_dist.problems.models.pomdp.text import as_number, comma_advice
from basecamp_dist.problems.models.pomdpx.elements import Element, Fault, parse
from basecamp_dist.problems.models.pomdpx.entries import Allowance, Table
from basecamp_dist.problems.models.pomdpx.model import Factor, FactoredModel, Variable
from basecamp_dist.problems.names import printable, quoted, suggestion
from storage.errors import InputError

MAX_BYTES = 100_000_000  # The whole XML tree is held in memory, so the file's size is limited.
MAX_VARIABLES = 1000  # This is the limit on the variables that a file declares.
MAX_PARENTS = 32  # A factor's array has an axis for each parent, and NumPy limits the axes.
_START = "InitialStateBelief"
_TRANSITION = "StateTransitionFunction"
_OBSERVATION = "ObsFunction"
_REWARD = "RewardFunction"
_SECTIONS = (_START, _TRANSITION, _OBSERVATION, _REWARD)
_TERMINAL_REWARDS = "TerminalStateRewardFunction"  # SARSOP's parser takes this, though the format's schema lacks it.

log = logging.getLogger("basecamp_dist")


def read_pomdpx(path: Path) -> FactoredModel:
    return parse_pomdpx(read_bytes(path, MAX_BYTES), printable(str(path)))


def parse_pomdpx(data: bytes, name: str = "<text>") -> FactoredModel:
    try:
        root = parse(data)
        model = _Reader(root).model(data)
    except Fault as error:
        raise InputError(f"{name}, {printable(str(error))}") from None
    for element, message in _warnings(root):
        log.warning("warning: %s, line %d: %s", name, element.line, message)
    return model


def _warnings(root: Element) -> Iterator[tuple[Element, str]]:
    """Yield the places in a valid file whose author may have meant something else, each with a warning."""
    for element in root.one("Variable").all("StateVar"):
        if _is_fully_observed(element) and (word := element.attributes["fullyObs"]) != "true":
            readings = "shows the variable to the policy, but SARSOP would hide it; write true or false"
            yield element, f"fullyObs={quoted(word)} {readings}"
    for element in root.all(_TERMINAL_REWARDS):
        yield element, f"<{element.tag}> is not part of POMDPX 1.0, and its rewards are left out of every value"


class _Reader:
    """Checks a file's XML tree and builds its model.

    A variable's *slot* is its index in `variables`. Each state variable has two slots: one in `before` for its value
    before a step, and one in `after` for its value after it.
    """

    def __init__(self, root: Element) -> None:
        if root.tag != "pomdpx":
            root.fail(f"the root is {quoted(root.tag)}, not 'pomdpx'")
        self.root = root.only("Description", "Discount", "Variable", *_SECTIONS, _TERMINAL_REWARDS)
        self.allowance = Allowance()  # It rejects a file whose tables would take too much memory or time.
        declared = root.one("Variable").only("StateVar", "ActionVar", "ObsVar", "RewardVar", "TerminalStateRewardVar")
        if len(declared.children) > MAX_VARIABLES:
            declared.fail(f"there are {len(declared.children):,} variables; the limit is {MAX_VARIABLES:,}")
        self.variables: list[Variable] = []
        self.slots: dict[str, int] = {}
        self.actions = self._declare(declared, "ActionVar", "vname")
        self.before = self._declare(declared, "StateVar", "vnamePrev")
        self.after = self._declare(declared, "StateVar", "vnameCurr")
        self.observations = self._declare(declared, "ObsVar", "vname")
        if not (self.actions and self.after):
            declared.fail(f"<Variable> lacks {'a <StateVar>' if self.actions else 'an <ActionVar>'}")
        if math.prod(len(self.variables[slot].values) for slot in self.actions) > LIMITS["actions"]:
            declared.fail(f"there are too many combinations of actions; the limit is {LIMITS['actions']:,}")
        self.visible = [
            slot for slot, each in zip(self.after, declared.all("StateVar"), strict=True) if _is_fully_observed(each)
        ]
        self.reward_names = [each.attribute("vname", spaces=True) for each in declared.all("RewardVar")]

    def _declare(self, declared: Element, tag: str, key: str) -> range:
        """Add the variables declared with `tag`, named by their attribute `key`, and return their slots."""
        first = len(self.variables)
        for element in declared.all(tag):
            if (name := element.attribute(key)) in self.slots or name == "null":
                element.fail(f"the name {quoted(name)} is reserved or already in use")
            self.slots[name] = len(self.variables)
            self.variables.append(Variable(name, self._values(element)))
        return range(first, len(self.variables))

    def _values(self, element: Element) -> tuple[str, ...]:
        listed = element.only("ValueEnum", "NumValues").one("ValueEnum", "NumValues")
        words, most = listed.words(), LIMITS["states" if element.tag == "StateVar" else "observations"]
        counted = listed.tag == "NumValues"
        if counted and not (len(words) == 1 and words[0].isdecimal() and len(words[0]) < 19):
            listed.fail(f"<NumValues> must be one whole number, not {quoted(' '.join(words))}")
        if not 1 <= (count := int(words[0]) if counted else len(words)) <= most:
            listed.fail(f"a variable must have from 1 to {most:,} values, not {count:,}")
        self.allowance.spend("entries", 3 * count, listed)
        if counted:
            return tuple(f"{element.tag[0].lower()}{i}" for i in range(count))
        for word, times in Counter(words).items():
            if times > 1 or word in ("*", "-"):
                listed.fail(f"the value {quoted(word)} is {'listed twice' if times > 1 else 'a wildcard'}")
        return tuple(words)

    def model(self, source: bytes) -> FactoredModel:
        words = (given := self.root.one("Discount")).words()
        discount = as_number(words[0]) if len(words) == 1 else None
        if discount is None or not 0 <= discount <= 1:
            written = " ".join(words)
            given.fail(comma_advice(written) or f"<Discount> must be one number from 0 to 1, not {quoted(written)}")
        actions, before, after, observations = self.actions, self.before, self.after, self.observations
        start = self._section(_START, after, {*after}, "other state variables")
        transition = self._section(_TRANSITION, after, {*actions, *before, *after}, "actions and state variables")
        sensor = self._section(
            _OBSERVATION, observations, {*actions, *after, *observations}, "actions and the new state"
        )
        rewards = [self._reward(each) for each in self.root.one(_REWARD).only("Func").children]
        slots = actions, before, after, observations, self.visible
        return FactoredModel(self.variables, *slots, start, transition, sensor, rewards, discount, source)

    def _section(self, tag: str, children: range, allowed: set[int], described: str) -> list[Factor]:
        """Read the conditional distribution of each variable in `children`, and return them in topological order.

        `allowed` holds the slots that may be parents, and `described` names them for error messages. In the start
        distribution, a state variable may go by its vnamePrev or its vnameCurr, and a fully observed variable that is
        left out is uniform.
        """
        section, is_start, factors = self.root.optional(tag), tag == _START, dict[int, Factor]()
        for element in section.only("CondProb").children if section else ():
            named = element.only("Var", "Parent", "Parameter").one("Var")
            found, parents = self._slots(named, is_start), self._parents(element, is_start)
            if len(found) != 1 or found[0] not in children:
                kind = "observation variable" if children is self.observations else "state variable"
                hint = ", by its vnameCurr" if tag == _TRANSITION else ""
                named.fail(f"in <{tag}>, <Var> must name one {kind}{hint}")
            if (child := found[0]) in factors:
                named.fail(f"{quoted(named.words()[0])} has a second <CondProb> in <{tag}>")
            if wrong := [slot for slot in parents if slot not in allowed or slot == child]:
                name = quoted(self.variables[wrong[0]].name)
                element.one("Parent").fail(f"{name} cannot be a parent here: <{tag}> may depend on {described}")
            factors[child] = Factor(
                child, parents, *self._table(element, parents, self.variables[child]).distributions()
            )
        for child in (slot for slot in children if slot not in factors):
            name, values = self.variables[child - len(children) if is_start else child]
            if not (is_start and child in self.visible):
                (section or self.root).fail(f"no <CondProb> in <{tag}> gives {quoted(name)}")
            factors[child] = Factor(
                child, (), np.zeros((), np.int32), csr_array(np.full((1, len(values)), 1 / len(values)))
            )
        try:
            order = graphlib.TopologicalSorter({child: each.parents for child, each in factors.items()}).static_order()
            return [factors[slot] for slot in order if slot in factors]
        except graphlib.CycleError as error:
            names = " ".join(self.variables[slot].name for slot in error.args[1])
            (section or self.root).fail(f"in <{tag}>, variables depend on each other in a cycle: {quoted(names)}")

    def _reward(self, element: Element) -> Factor:
        named = element.only("Var", "Parent", "Parameter").one("Var")
        if (name := " ".join(named.words())) not in self.reward_names:
            named.fail(f"{quoted(name)} is not a reward variable{suggestion(name, self.reward_names)}")
        parents = self._parents(element, False)
        return Factor(None, parents, *self._table(element, parents, None).rewards())

    def _slots(self, element: Element, is_start: bool) -> tuple[int, ...]:
        for word in (words := element.words()):
            if word not in self.slots:
                element.fail(f"unknown variable {quoted(word)}{suggestion(word, self.slots)}")
        slots = (self.slots[word] for word in words)
        return tuple(slot + len(self.before) if is_start and slot in self.before else slot for slot in slots)

    def _parents(self, element: Element, is_start: bool) -> tuple[int, ...]:
        listed = element.one("Parent")
        parents = () if listed.words() == ["null"] else self._slots(listed, is_start)
        if len(set(parents)) < len(parents) or len(parents) > MAX_PARENTS:
            listed.fail(f"<Parent> must name at most {MAX_PARENTS} variables, each once")
        return parents

    def _table(self, element: Element, parents: tuple[int, ...], child: Variable | None) -> Table:
        parameter = element.one("Parameter")
        if (kind := parameter.attributes.get("type", "TBL").strip()) != "TBL":
            parameter.fail(f"a <Parameter> of type {quoted(kind)} is not supported; write it as a table, of type TBL")
        table = Table(parameter, [self.variables[slot] for slot in parents], child, self.allowance)
        for entry in parameter.only("Entry").children:
            table.add(entry)
        return table


def _is_fully_observed(element: Element) -> bool:
    if unknown := sorted(
        key for key in element.attributes.keys() - {"vnamePrev", "vnameCurr", "fullyObs"} if ":" not in key
    ):
        element.fail(f"<StateVar> has no attribute {quoted(unknown[0])}{suggestion(unknown[0], ['fullyObs'])}")
    if (word := element.attributes.get("fullyObs", "false").strip().lower()) not in ("true", "false", "1", "0"):
        element.fail(f"fullyObs must be true or false, not {quoted(word)}")
    return word in ("true", "1")
