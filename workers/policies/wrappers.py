"""Controllers that play others under changed conditions. None of them is ever saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from workers.arrays import Flags, Ints, LaneNumbers, Singles
from workers.playing import BatchPolicy, Controller, Lanes, ReadsNatives, stage_of
from workers.shape import Shape
from workers.spaces import strays
from workers.spaces.natives import observation_maker
from workers.spaces.sensor import Alphabet

SYMBOL_COST = 3000.0  # In table steps, the cost of finding a row's symbol in Python.


@dataclass(frozen=True)
class AtOwnHorizon:
    """Plays a policy as its agent would, on a problem whose horizon is not the one that it was learned for."""

    policy: Controller
    own: Shape  # The shape that it was learned for.

    @property
    def step_cost(self) -> float:
        return self.policy.step_cost

    @property
    def reads_parts(self) -> bool:
        return self.policy.reads_parts

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        policy, horizon = self.policy.bind(self.own, lanes), self.own.horizon
        return lambda step, stage, live: policy(step, stage_of(step, horizon), live)


@dataclass(frozen=True)
class Relay(ReadsNatives):
    """A teacher and its student take turns, as in DAgger (Ross, Gordon and Bagnell, 2011). Both see every step."""

    reads_parts: ClassVar[bool] = True

    teacher: Controller
    student: Controller
    taught: Flags  # [horizon]: the steps at which the teacher's action is played.

    @property
    def step_cost(self) -> float:
        return self.teacher.step_cost + self.student.step_cost

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        teacher, student = self.teacher.bind(shape, lanes), self.student.bind(shape, lanes)

        def act(step: int, stage: int, live: LaneNumbers) -> None:
            for policy in (student, teacher) if self.taught[stage] else (teacher, student):  # The later one decides.
                policy(step, stage, live)

        return act


@dataclass(frozen=True)
class Denied:
    """A policy that is denied some parts of the observation. It reads recorded values of other episodes in their place.

    Each episode reads the record from a random row on. So the values look and move as usual, but tell nothing.
    """

    reads_parts: ClassVar[bool] = True

    policy: Controller
    parts: Ints
    record: Singles  # [rows, denied parts]
    vocabulary: dict[str, Any]

    @property
    def step_cost(self) -> float:
        return self.policy.step_cost + (10.0 if self.policy.reads_parts else SYMBOL_COST)

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        own = lanes._replace(rows=lanes.rows.copy(), symbols=lanes.symbols.copy())
        policy, alphabet = self.policy.bind(shape, own), Alphabet(self.vocabulary)
        observation_of = observation_maker(self.vocabulary)

        def act(step: int, stage: int, live: LaneNumbers) -> None:
            own.rows[live], own.symbols[live] = lanes.rows[live], lanes.symbols[live]
            first = (lanes.keys[live] % np.uint64(len(self.record))).astype(np.int64)
            own.rows[live[:, None], self.parts] = self.record[(first + step) % len(self.record)]
            for lane in () if self.policy.reads_parts else live.tolist():
                with strays.ignored():
                    symbol = alphabet.symbol(observation_of(own.rows[lane]), own.rows[lane].data)
                own.symbols[lane] += symbol - own.symbols[lane] % shape.observations
            policy(step, stage, live)

        return act
