"""The rollout loop, against its two fast paths and past the horizon."""

import copy
import math
import pickle
from dataclasses import dataclass, replace

import gymnasium
import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from tests.gym.environments import Walk
from tests.plain import random_controller, random_problem, recorded
from tests.refit.plain import random_model, simulator_of
from tests.refit.test_belief_policy import arbitrary_controller
from workers.playing import Player
from workers.policies.kinds import kind_named
from workers.simulators import tabular
from workers.work import Segment


@dataclass(frozen=True)
class Unfused:
    """The same policy without its own kernel."""

    inner: object
    step_cost = 0.0
    reads_parts = False

    def bind(self, shape, lanes):
        return self.inner.bind(shape, lanes)


@pytest.mark.parametrize("seed", range(6))
def test_the_fused_kernel_writes_the_loops_bytes(seed, monkeypatch):
    monkeypatch.setattr(tabular, "TILE_COST", 3000)  # so that a block takes several tiles
    rng, (problem, _) = np.random.default_rng(seed), random_problem(seed, 9, discount=0.9)
    simulator = problem.simulator
    controller = random_controller(rng, simulator.shape, members=3)
    exploration = int(rng.integers(12)), float(rng.choice([0, 0.3])), int(rng.integers(1, 4))
    fused = Segment(controller, seed, 5, 1000, 9, np.array([0.5, 0.2, 0.3]), *exploration, int(rng.integers(-1, 8)))
    plain = replace(fused, controller=Unfused(controller))
    for one, other in zip(recorded(simulator, fused), recorded(simulator, plain), strict=True):
        assert one.tobytes() == other.tobytes()
    assert simulator.returns(fused, math.inf)[0].tobytes() == simulator.returns(plain, math.inf)[0].tobytes()


class Echo(Walk):
    """It has no chance of its own, so an episode depends on the actions alone."""

    def reset(self, *, seed=None, options=None):
        self.total = 0
        return 10, {}

    def step(self, action):
        self.total += int(action) + 1
        return 10 + self.total % self.observation_space.n, float(self.total), self.total % 7 == 0, False, {}


def test_a_plain_environment_is_played_as_the_loop_plays_its_vector_form():
    makers = Echo, lambda: gymnasium.vector.SyncVectorEnv([Echo] * 40)
    singly, together = (load_problem(make, horizon=8).simulator for make in makers)
    controller = random_controller(np.random.default_rng(0), singly.shape, members=2)
    segment = Segment(controller, 3, 0, 40, 8, np.array([0.5, 0.5]), uniform_from=6, burst_rate=0.3, burst_length=2)
    for one, other in zip(recorded(singly, segment), recorded(together, segment), strict=True):
        assert one.tobytes() == other.tobytes()


def short_policies():
    problem, _ = random_problem(0, 3)
    yield problem.simulator, random_controller(np.random.default_rng(0), problem.simulator.shape)
    model = random_model(0, 4, 3, 1.0)
    # The first stage names the likeliest state, so its action depends on the belief. The second always plays 0.
    plans = np.tile(np.eye(4, dtype=np.float32), (2, 1))[:7]
    yield (
        simulator_of(model),
        replace(arbitrary_controller(model, 4), values=plans, actions=np.array([0, 1, 1, 1, 0, 0, 0])),
    )


@pytest.mark.parametrize(("simulator", "controller"), list(short_policies()))
def test_past_the_horizon_the_loop_plays_as_a_copied_player_does(simulator, controller):
    actions, observations, _, _ = recorded(simulator, Segment(controller, 0, 0, 20, 40))
    for played, seen in zip(actions.tolist(), observations.tolist(), strict=True):
        player = Player(controller, simulator.shape)
        chosen = [player.start(0, -1)]
        for step, (action, observation) in enumerate(zip(played[:-1], seen, strict=False)):
            if step in (1, 20):
                player = pickle.loads(pickle.dumps(player)) if step == 1 else copy.deepcopy(player)
            chosen.append(player.step(action, observation))
        assert chosen == played
    assert len(np.unique(actions[:, 3:])) > 1


def test_tables_that_vary_with_time_are_not_read_past_their_end():
    simulator = load_problem("lock", horizon=5).simulator
    with pytest.raises(bc.InputError, match="tables for 5 steps"):
        recorded(simulator, Segment(random_controller(np.random.default_rng(0), simulator.shape), 0, 0, 3, 6))


def test_an_unknown_kind_is_an_error():
    with pytest.raises(bc.InputError, match="no policy of the kind 'oracle'"):
        kind_named("oracle")
