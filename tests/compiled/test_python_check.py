"""A compiled simulator is compared with its plain Python, and its exceptions show the user's own lines."""

import math
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from numba import types
from numba.extending import intrinsic, overload, register_jitable

import basecamp_dist as bc
from basecamp_dist.problems.compiled import python_check
from basecamp_dist.problems.load import load_problem
from workers.policies.uniform import UniformController
from workers.work import Segment

PRICES = np.array([1.0, 2.0, 3.0])


def nothing(state, seen, rng):
    pass


def load(step, reset=nothing, **options):
    return load_problem(bc.Simulator(reset, step, 1, 2, [1], **options))


def failure(step, **options):
    with pytest.raises(bc.RunError) as caught:
        load(step, **options)
    assert "lockstep" not in str(caught.value)  # None of our own frames is shown.
    return str(caught.value)


def returns(simulator):
    return simulator.returns(Segment(UniformController(), 0, 0, 4, simulator.shape.horizon), math.inf).values.tolist()


def test_an_argument_that_only_python_refuses_is_an_error_even_late_in_an_episode():
    def step(state, action, seen, rng):
        state[0] += 1
        return rng.integers(0, 70 - int(state[0])), False

    message = failure(step)
    assert "ValueError at step 69" in message and "return rng.integers(0, 70 - int(state[0]))" in message


def test_a_difference_is_a_warning_with_both_values():
    (warning,) = load(lambda state, action, seen, rng: (2**-action, False)).warnings
    assert "given the action 1, the reward is 0 when compiled and 0.5 in Python" in warning


def test_rounding_is_no_difference_even_in_a_chaotic_simulator():
    weights = np.random.default_rng(0).dirichlet(np.ones(500))

    def reset(state, seen, rng):
        state[0] = rng.random()

    def step(state, action, seen, rng):
        state[0] = (weights * 3.9 * state[0] * (1 - state[0])).sum()
        return state[0], False

    assert load(step, reset).warnings == ()


def test_a_division_by_zero_shows_its_line_though_python_allows_it():
    def step(state, action, seen, rng):
        harmless = max(np.log(state[0]), 0.0)
        return min(1.0, 1.0 / state[0]) + harmless, False

    message = failure(step)
    assert "ZeroDivisionError at step 0" in message and "min(1.0, 1.0 / state[0])" in message


def test_a_failure_of_the_compiled_version_alone_names_the_function():
    def halve(state, action, seen, rng):
        return PRICES[3 - math.ceil(2**-action)], False

    message = failure(halve)
    assert "IndexError at step 0, given the action 1" in message
    assert "only when it is compiled" in message and "def halve(" in message


def test_uncompiled_functions_show_their_own_mistakes():
    def leave(state, seen, rng):
        sys.exit(0)

    assert "PRICES[4]" in failure(lambda state, action, seen, rng: (PRICES[4], False), compiled=False)
    assert "step must return (reward, done)" in failure(lambda state, action, seen, rng: 1.0, compiled=False)
    assert "SystemExit in reset" in failure(lambda state, action, seen, rng: (0, False), reset=leave, compiled=False)


def test_the_check_ends_when_its_time_is_spent(monkeypatch):
    monkeypatch.setattr(python_check, "LONGEST_CHECK", 0.0)
    assert load(lambda state, action, seen, rng: (2**-action, False)).warnings == ()


@intrinsic
def doubled(_, value):
    return value(value), lambda context, builder, signature, values: builder.fadd(values[0], values[0])


@register_jitable
def price(item):
    return PRICES[item]


def test_helpers_that_extend_numba_work_in_both_versions_and_in_another_process():
    def stub(x, more=0.0):
        raise NotImplementedError

    @overload(stub)
    def _(x, more=0.0):
        if isinstance(x, types.Float):
            return lambda x, more=0.0: x + price(0) + more
        return None

    def step(state, action, seen, rng):
        return doubled(stub(state[0], more=0.5)), False

    problem = load(step, horizon=2)
    assert problem.warnings == () and returns(problem.simulator) == [6.0] * 4
    assert returns(load(step, horizon=2, compiled=False).simulator) == [6.0] * 4
    script = f"import pickle, sys, {__name__} as tests; print(tests.returns(pickle.load(sys.stdin.buffer)))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(problem.simulator), capture_output=True
    )
    assert done.stdout.strip() == b"[6.0, 6.0, 6.0, 6.0]", done.stderr
