"""Describing actions with parts, and playing them: in a rollout, by an agent and by an exported file."""

import itertools
import math
import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Sequence, Text, Tuple

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from tests.actions.plants import CrewedAndMasked, Lamps, Masked, MaskedList, Strict, arbitrary_trainee, dosing
from tests.export.test_export import random_trees
from workers.policies.uniform import UniformController
from workers.policies.window import WindowController
from workers.reducers.steps import Steps
from workers.work import Segment


def with_bounds(low, high):
    box = Box(0, 1, (2,))
    box.low, box.high = np.array(low, np.float32), np.array(high, np.float32)
    return box


@pytest.mark.parametrize(
    ("space", "most", "message"),
    [
        (Dict(dose=with_bounds([0, np.nan], [1, 1])), None, r"dose\[1\] has the bounds nan and 1"),
        (Tuple([Discrete(2), with_bounds([3, 0], [1, 1])]), None, r"action\[1\]\[0\] has the bounds 3 and 1"),
        (Dict(note=Text(4), dose=Box(0, 1)), None, "note has the space Text"),
        (Dict(route=Sequence(Discrete(3))), None, "route has the space Sequence"),
        (Dict(dose=Box(1, 2, (2,))), 1, r"can be 0, but dose\[0\] goes from 1 to 2"),
        (Dict(gear=Discrete(3, start=1), on=Discrete(2)), 1, "can be 0, but gear goes from 1 to 3"),
        (MultiBinary(5000), None, "5,000 parts; the limit is 4,096"),
        (Box(0, 1, (5000,)), None, "5,000 parts; the limit is 4,096"),
    ],
)
def test_a_space_that_cannot_be_played_is_refused_by_the_name_of_its_part(learn, space, most, message):
    with pytest.raises(bc.InputError, match=message):
        learn(partial(Strict, space), max_active=most)


def test_a_compiled_simulator_and_a_table_get_the_same_care(learn):
    with pytest.raises(bc.InputError, match=r"actions\['dose'\] has the bounds 2 and 1"):
        dosing(actions={"gear": 3, "dose": (2, 1)})
    with pytest.raises(bc.InputError, match=r"actions\[0\], unless it is a range"):
        dosing(actions=[2.5, 3])
    with pytest.raises(bc.InputError, match="--max-active is for actions with parts"):
        learn("tiger", max_active=1)


@pytest.mark.parametrize("most", [None, 1, 2])
def test_a_complete_menu_lists_every_allowed_action_once(most):
    space = MultiDiscrete([3, 4, 5], start=[0, -1, 0])
    shape = load_problem(partial(Strict, space), senses=Senses(max_active=most)).simulator.shape
    wanted = [
        each for each in itertools.product(range(3), range(-1, 3), range(5)) if np.count_nonzero(each) <= (most or 3)
    ]
    assert [tuple(map(int, shape.action_parts.native(row))) for row in shape.action_parts.menu] == wanted
    assert shape.action_parts.combinations == shape.actions == len(wanted)


def test_few_combinations_stay_one_numbered_action():
    shape = load_problem(partial(Strict, MultiDiscrete([4, 8]))).simulator.shape
    assert (shape.actions, shape.action_size) == (32, 0)


def test_random_play_is_uniform_in_each_part():
    simulator = load_problem(partial(Strict, Tuple([Discrete(3), Box(0, 3, (), np.int8), Box(2, 4, ())]))).simulator
    blocks = list(simulator.record(Segment(UniformController(), 0, 0, 1000, 6, parts=True), math.inf))
    steps = Steps.of(blocks, simulator.shape)
    choice, count, amount = steps.rows[steps.step > 0, -3:].T
    for values, cells in ((choice, 3), (count, 4), ((amount - 2) * 5, 10)):
        assert np.bincount(values.astype(int)) / 6000 == pytest.approx(np.full(cells, 1 / cells), abs=0.025)


CASES = {
    "nested": (Strict, Senses()),
    "masked": (Masked, Senses(masks=True)),
    "limited": (partial(Strict, Box(-1, 2, (7,)), 2), Senses(max_active=2)),
    "limited bits": (partial(Strict, MultiBinary(40), 3), Senses(max_active=3)),
    "limited and masked": (CrewedAndMasked, Senses(masks=True, max_active=2)),
    "many values": (partial(Strict, Tuple([Discrete(20), Box(0, 1, ())])), Senses()),
    "alike units": (Lamps, Senses()),
    "listed": (partial(Strict, Discrete(9, start=-2)), Senses()),
    "listed and masked": (MaskedList, Senses(masks=True)),
}


@pytest.mark.parametrize("kind", ["drawing", "greedy", "random", "window"])
@pytest.mark.parametrize("case", CASES)
def test_actions_stay_in_their_space_and_a_saved_and_an_exported_policy_agree(case, kind, tmp_path):
    make, senses = CASES[case]
    problem = load_problem(make, senses=senses)
    shape, env = problem.simulator.shape, make()
    network = arbitrary_trainee(shape, shared=case == "alike units", cubic=case in ("many values", "nested")).policy
    others = {"random": UniformController(), "window": WindowController.constant(shape, shape.actions - 1)}
    if case == "alike units":  # Otherwise one large bias would decide every lamp's likeliest action.
        network.architecture.layers(network.weights).last[:] = 0
    controller = others.get(kind, replace(network, greedy=kind == "greedy"))
    problem.simulator.returns(Segment(controller, 0, 0, 30, 6, burst_rate=0.2), math.inf)  # The simulator checks them.
    policy = bc.Policy(controller.kind.name, controller, shape, problem.vocabulary)
    policy.save(tmp_path / "policy.zip")
    policy.export(tmp_path / "policy.py")
    agents = bc.load_policy(tmp_path / "policy.zip").agent(3), runpy.run_path(tmp_path / "policy.py")["Agent"](3)
    played, seen = set(), None
    for step in range(60):  # Each episode goes on past the horizon.
        seen = env.reset(seed=step)[0] if step % 10 == 0 else seen
        mask = env.action_masks() if senses.masks else None
        ours, theirs = ((agent.step if step % 10 else agent.reset)(seen, mask=mask) for agent in agents)
        assert repr(ours) == repr(theirs) and env.action_space.contains(ours)
        seen = env.step(ours)[0]
        played.add(repr(ours))
    assert len(played) > 5 or kind == "window"


def test_trees_play_a_menu_of_parts_as_they_play_the_same_actions_as_a_list(tmp_path):
    """The action's parts follow its index in a row, where trees must not take them for a mask."""
    played = []
    for space in (MultiDiscrete([6, 7]), Discrete(42)):
        problem = load_problem(partial(Strict, space))
        shape, rng = problem.simulator.shape, np.random.default_rng(0)
        policy = bc.Policy("trees", random_trees(rng, shape, greedy=False), shape, problem.vocabulary)
        policy.export(tmp_path / "policy.py")
        for agent in (policy.agent(3), runpy.run_path(tmp_path / "policy.py")["Agent"](3)):
            seen = Strict(space).reset(seed=0)[0]
            actions = [agent.reset(seen), *(agent.step(seen) for _ in range(30))]
            played.append([int(action @ [7, 1] if shape.action_size else action) for action in actions])
    assert played[1:] == played[:-1] and len(set(played[0])) > 5


def test_a_compiled_simulator_obeys_a_mask_for_each_part():
    def mask(state, allowed):
        allowed[0 if state[0] > 10 else 1] = 0

    simulator = load_problem(dosing(mask=mask), senses=Senses(masks=True)).simulator
    for controller in (UniformController(), WindowController.constant(simulator.shape, 0)):
        blocks = list(simulator.record(Segment(controller, 0, 0, 200, 5, parts=True), math.inf))
        steps = Steps.of(blocks, simulator.shape)
        reading, gear = steps.rows[steps.acting, 0], steps.rows[steps.acting + 1, -2]
        assert (gear != np.where(reading > 10, 0, 1)).all() and len(np.unique(gear)) > 1


def test_a_failure_lists_the_actions_with_their_parts(learn):
    class Fragile(Strict):
        def step(self, action):
            if action[0] > 0.9 and self.np_random.random() < 0.02:
                raise OverflowError("too much")
            return super().step(action)

    def step(state, action, seen, rng):
        state[0] += 1
        return 1 / float(int(not (action[1] > 19 and state[0] > 22))), False

    make = partial(Fragile, Box(0, 1, (2,)))
    for problem, env in ((make, make()), (dosing(step=step), bc.make_env(dosing(step=step)))):
        with pytest.raises(bc.RunError, match="To repeat it") as failure:
            learn(problem, max_steps=100_000)
        start, *episodes = (
            str(failure.value).split(", call ")[1].split(". If it")[0].splitlines()[0].rstrip(".").split(" and play ")
        )
        eval(f"env.{start}", {"env": env})
        with pytest.raises((OverflowError, bc.RunError)):
            for episode in episodes:
                for action in eval(episode.removesuffix(", then reset()")):
                    env.step(np.array(action, env.action_space.dtype))
                env.reset()


@pytest.mark.parametrize(("switches", "flags", "parts"), [(12, 24, 12), (12, 2**12, 0), (6, 12, 0)])
def test_many_masked_combinations_are_listed_only_if_the_mask_needs_it(switches, flags, parts):
    class Switches(Strict):
        def action_masks(self):
            return np.ones(flags, bool)

    shape = load_problem(partial(Switches, MultiBinary(switches)), senses=Senses(masks=True)).simulator.shape
    assert shape.masks and shape.action_size == parts
