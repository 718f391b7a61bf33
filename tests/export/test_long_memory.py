import numpy as np
import pytest

import basecamp_dist as bc
from tests.export.recall import recall


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({}, 4),  # A round takes 14 steps, so four fit into 60.
        ({"facts": 4, "delay": 20, "noise": 4}, 2),  # Hardly any two episodes are alike.
        ({"delay": 70, "noise": 2, "horizon": 150}, 2),
        ({"delay": 25, "horizon": 27, "discount": 0.8}, 0.8**26),  # The only reward is discounted almost to nothing.
    ],
)
def test_the_graph_remembers_a_fact_with_two_nodes_for_each(options, value, tmp_path):
    model, policy = recall(**options)
    found = policy.export(tmp_path / "g.pg", problem=model, nodes=12, episodes=500)
    assert found["value"] == pytest.approx(value) and found["warnings"] == []
    assert found["nodes"] == len(np.loadtxt(tmp_path / "g.pg")) == 2 * options.get("facts", 2)


def test_the_graph_remembers_a_fact_for_a_random_time(tmp_path):
    model, policy = recall(facts=3, delay=4, noise=3, slip=0.95, horizon=200)
    found = policy.export(tmp_path / "g.pg", problem=model, nodes=12, episodes=2000)
    assert found["nodes"] == 6 and found["warnings"] == []
    assert found["value"] == pytest.approx(
        found["policy_value"], abs=4 * np.hypot(found["stderr"], found["policy_stderr"])
    )


def test_a_graph_that_is_no_better_than_random_play_is_not_written(tmp_path):
    model, policy = recall(facts=4)
    (out := tmp_path / "g.dot").write_text("an older graph")
    with pytest.raises(bc.InputError, match="no graph was written.* A graph of 8 nodes would do: use --nodes 8"):
        policy.export(out, problem=model, nodes=4, episodes=500)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["an older graph"]
    assert policy.export(out, problem=model, nodes=8, episodes=500)["value"] == 4
