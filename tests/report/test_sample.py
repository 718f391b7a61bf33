import json
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from basecamp_dist.reporting.graph_drawing import drawing_of
from basecamp_dist.run.sample import record_sample, summarise, summary_of
from tests.export.recall import recall
from workers.policies.window import WindowController
from workers.pools.inline_pool import InlinePool
from workers.reducers.episodes import Episode
from workers.shape import Shape


@pytest.mark.parametrize("seed", range(6))
def test_the_summary_matches_a_plain_recount(seed):
    rng, reset = np.random.default_rng(seed), bool(seed % 2)
    shape = Shape(2, 2, 250, 0.99, first_observation=reset)
    episodes = []
    for length in rng.integers(1, 250, 21):
        seen = rng.integers(2, size=length)
        actions = np.roll(seen, 1 + seed // 3)  # it repeats the last observation, or the one before
        symbols, rewards = [4] * reset + list(2 * actions + seen), [0.0] * reset + list(rng.normal(size=length))
        episodes.append(Episode(np.array(symbols), np.array(rewards)))
    found = json.loads(json.dumps(summarise(episodes, shape)))

    depth = len(found["situations"][0]["symbols"])
    assert depth == 1 + seed // 3
    padded = [[-1] * depth + episode.symbols.tolist() for episode in episodes]
    decisions = [(tuple(row[i - depth : i]), row[i] // 2) for row in padded for i in range(depth + reset, len(row))]
    pairs, situations = Counter(decisions), Counter(before for before, _ in decisions)
    assert [each["count"] for each in found["situations"]] == [times for _, times in situations.most_common(10)]
    for each in found["situations"]:
        assert all(times == pairs[tuple(each["symbols"]), action] for action, times in each["actions"])

    returns = [sum(0.99**t * reward for t, reward in enumerate(episode.rewards[reset:])) for episode in episodes]
    by_step = found["by_step"]
    assert sum(by_step["reward"]) == pytest.approx(np.mean(returns))
    assert [each["return"] for each in found["shown"]] == pytest.approx(np.percentile(returns, [90, 50, 10]))
    assert {action: sum(counts) for action, counts in by_step["actions"]} == Counter(a for _, a in decisions)
    sights = {(t, symbol % 2) for episode in episodes for t, symbol in enumerate(episode.symbols[:-1])}
    assert np.diff(by_step["edges"]) @ by_step["observations"] == pytest.approx(len(sights))
    assert len(by_step["decisions"]) <= 100 and sum(by_step["decisions"]) == found["steps"] == len(decisions)


@pytest.mark.parametrize(
    ("limits", "episodes"), [({}, 2000), ({"max_steps": 2000}, 10), ({"max_steps": 5}, 0), ({"deadline": 0}, 0)]
)
def test_recording_keeps_to_the_limits(limits, episodes):
    simulator = load_problem("tiger", horizon=10).simulator
    with closing(InlinePool(simulator)) as pool:
        sampler = Sampler(simulator.shape, pool, 0, Spent(), **limits)
        found = summary_of(record_sample(sampler, WindowController.constant(simulator.shape)), sampler.shape)
    assert (found.get("episodes", 0), sampler.spent.steps, sampler.promised) == (episodes, 10 * episodes, 0)
    if episodes:
        assert [reward for _, _, reward in found["shown"][0]["steps"]] == [-1] * 10


@pytest.mark.parametrize(("follows", "drawn"), [(True, True), (False, False)])
def test_a_graph_is_drawn_only_if_it_explains_the_rare_action_too(follows, drawn):
    seen, chance = (np.random.default_rng(seed).random((40, 100)) < 0.05 for seed in range(2))
    actions = np.pad(seen[:, :-1], ((0, 0), (1, 0))) if follows else chance
    names = Vocabulary.of({"kind": "tabular", "actions": 2, "observations": 2})
    assert bool(drawing_of((2 * actions + seen).tolist(), Shape(2, 2, 100, 1.0), names)) == drawn


@pytest.mark.parametrize(("facts", "nodes"), [(2, 4), (8, None)])
def test_a_graph_that_forgets_a_fact_is_not_drawn(facts, nodes):
    """Eight facts need 16 nodes, which are too many to draw."""
    model, policy = recall(facts, delay=30, horizon=96)
    with closing(InlinePool(load_problem(model, horizon=96).simulator)) as pool:
        trails = summary_of(record_sample(Sampler(policy.shape, pool, 0, Spent()), policy.controller), policy.shape)[
            "trails"
        ]
    drawing = drawing_of(trails, policy.shape, Vocabulary.of(policy.vocabulary))
    assert (drawing and len(drawing.nodes)) == nodes


def test_a_change_of_play_in_the_last_steps_does_not_hide_the_graph():
    seen = np.random.default_rng(0).integers(2, size=(100, 100))
    actions = np.pad(seen[:, :-1], ((0, 0), (1, 0)))
    actions[:, -3:] = 0
    names = Vocabulary.of({"kind": "tabular", "actions": 2, "observations": 2})
    assert len(drawing_of((2 * actions + seen).tolist(), Shape(2, 2, 100, 1.0), names).nodes) == 2
