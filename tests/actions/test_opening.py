"""What makes a run give a good policy soon, and lets more workers help."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.loop.sampler import Batch, Sampler, Spent
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run import cluster, rehearsal
from basecamp_dist.run.cluster import Placement
from basecamp_dist.run.step_cost import for_more_budget, with_worker_pairs
from workers.pools.inline_pool import InlinePool

TANKS = "benchmarks.plants:Tanks"


def turns_of(result):
    rows = json.loads(Path(result.run, "metrics.json").read_text())["iterations"]
    return [{name for name in ("window", "network", "trees", "refit") if name in row} for row in rows]


def test_the_network_goes_alone_while_it_gains_quickly_and_then_the_others_get_their_turns(learn):
    turns = turns_of(learn(TANKS, max_steps=400_000))
    assert turns[:3] == [{"window"}, {"network"}, {"network"}]
    assert set().union(*turns[3:]) >= {"window", "trees", "refit"}


def test_each_batch_of_a_turn_but_the_first_starts_before_the_one_before_it_is_learned_from(learn, monkeypatch):
    waiting, start, reduce = [0], Sampler.start, Batch.reduce
    started = []

    def note_start(self, items):
        started.append(batch := start(self, items))
        waiting.append(waiting[-1] + 1)
        return batch

    def note_reduce(self, reducer):
        waiting.append(waiting[-1] - any(self is each for each in started))
        return reduce(self, reducer)

    monkeypatch.setattr(Sampler, "start", note_start)
    monkeypatch.setattr(Batch, "reduce", note_reduce)
    learn(TANKS, iterations=2, max_steps=100_000)
    assert len(started) > 8 and waiting[-1] == 0
    assert max(waiting) == 4  # There are two networks in the contest.


@pytest.mark.parametrize(
    ("options", "pairs"),
    [
        ({"time_limit": 60}, 12),
        ({"time_limit": 60, "step_seconds": 1e-4}, 1),
        ({"time_limit": 60, "max_steps": 30_000, "width": 4}, 1),
        ({"time_limit": 60, "iterations": 5}, 1),
        ({}, 1),
        ({"width": 4}, 4),
    ],
)
def test_workers_make_a_slow_step_cheaper_only_where_the_clock_decides_the_run(options, pairs):
    settings = with_worker_pairs(Settings(**{"step_seconds": 0.005} | options), Placement(24))
    assert settings.worker_pairs == pairs
    assert settings.keeps_episodes(load_problem(TANKS).simulator.shape) == (pairs < 12 and settings.step_seconds > 1e-4)


def test_a_measured_cost_of_a_step_outlasts_any_number_of_extensions():
    settings = Settings(time_limit=60, step_seconds=0.005)
    for number in (1, 2, 3):
        more = replace(settings, time_limit=None, max_steps=10**6, extensions=number)
        settings = for_more_budget(more, settings, number * 10**6)
        assert settings.step_seconds == 0.005


def test_a_rehearsal_plays_a_policy_of_each_learner(monkeypatch):
    played, returns = [], rehearsal.GymSimulator.returns

    def note(self, segment, deadline):
        played.append(segment.controller.kind.name)
        return returns(self, segment, deadline)

    monkeypatch.setattr(rehearsal.GymSimulator, "returns", note)
    rehearsal.rehearse([each.name for each in rehearsal.LEARNERS])
    assert list(dict.fromkeys(played)) == ["network", "trees", "belief"]


@pytest.mark.parametrize(
    ("pairs", "length", "lag", "episodes"),
    [(1, 100, 1, 2), (2, 100, 1, 2), (12, 100, 3, 6), (12, 25, 3, 12), (100, 100, 3, 50)],
)
def test_enough_episodes_are_under_way_for_the_workers_of_a_slow_simulator(pairs, length, lag, episodes):
    simulator, learner = load_problem(TANKS).simulator, Networks()
    with closing(InlinePool(simulator)) as pool:
        sampler = Sampler(simulator.shape, pool, 0, Spent(), worker_pairs=pairs)
        learner._choose_members(sampler, outdone=False, lesson=None)
    sampler.spent.length = length
    assert len(learner.members) == 2
    assert (learner._lag(sampler), learner._episodes(sampler, learner.members[0])) == (lag, episodes)


def test_a_few_short_episodes_do_not_resize_the_next_batch_but_many_do():
    spent = Spent()
    spent.note_lengths(300, 10)
    assert spent.length == 30
    spent.note_lengths(8, 4)
    assert 27 < spent.length < 30
    spent.note_lengths(1000, 200)
    assert spent.length == 5


def test_a_run_with_one_core_and_a_quick_simulator_never_starts_ray(monkeypatch):
    monkeypatch.setattr(cluster, "usable_cores", lambda: 1)
    monkeypatch.setattr(cluster, "_join_cluster", lambda stack, address: False)
    with cluster.open_pool(load_problem(TANKS).simulator, None, None, None, begin_here=True) as pool:
        assert isinstance(pool, InlinePool)
