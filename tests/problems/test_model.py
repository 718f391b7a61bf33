import json
import re

import numpy as np
import pytest
from scipy import sparse

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.load import load_problem, read_model
from basecamp_dist.problems.models import tabular as model_module
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from tests.problems.dense import random_arrays

ARRAYS = random_arrays(1, states=3, actions=2, observations=4)


def dense_rows(rows, states, observations):
    """The chances and the rewards of simulator rows, each [rows, states, observations]."""
    chance, reward = np.zeros((2, len(rows.offsets) - 1, states, observations))
    index = np.repeat(np.arange(len(chance)), np.diff(rows.offsets)), rows.state, rows.observation
    chance[index], reward[index] = rows.chance, rows.reward
    return chance, reward


@pytest.mark.parametrize("steps", [(), (3,)])
@pytest.mark.parametrize("depends", [(1, 1), (3, 1), (1, 4), (3, 4)])
def test_dynamics_match_the_tables(steps, depends):
    arrays = random_arrays(2, 3, 2, 4, steps)
    extra = np.random.default_rng(0).normal(size=(2, 1, *depends))
    model = TabularModel(**arrays, outcome_reward=extra)
    joint = arrays["transition"][..., None] * arrays["observation"][..., None, :, :]
    paid = (arrays["reward"][..., None, None] + extra) * (joint > 0)
    chance, reward = dense_rows(model.dynamics().moves, 3, 4)
    np.testing.assert_allclose(chance.reshape(joint.shape), joint)
    np.testing.assert_allclose(reward.reshape(joint.shape), paid)
    np.testing.assert_allclose(model.mean_reward.ravel(), (joint * paid).sum((-1, -2)).ravel())
    assert model.rewards_by_observation == (depends[1] > 1)


def test_a_large_joint_table_is_left_as_two(monkeypatch):
    monkeypatch.setattr(model_module, "_CACHED_OUTCOMES", 0)
    arrays = random_arrays(3, 8, 2, 8)
    dynamics = TabularModel(**arrays).dynamics()
    chance, reward = dense_rows(dynamics.moves, 8, 1)
    np.testing.assert_allclose(chance.ravel(), arrays["transition"].ravel())
    np.testing.assert_allclose((chance * reward).sum((1, 2)), arrays["reward"].ravel())
    np.testing.assert_allclose(dense_rows(dynamics.sensor, 1, 8)[0].ravel(), arrays["observation"].ravel())


def test_limits_fit_the_simulator():
    assert sum((LIMITS[kind] - 1).bit_length() for kind in ("states", "observations", "entries")) < 64


def test_sparse_matrices_and_lists_give_the_same_model():
    as_sparse = {key: [sparse.coo_array(m) for m in ARRAYS[key]] for key in ("transition", "observation")}
    as_lists = {key: value.tolist() for key, value in ARRAYS.items()}
    assert TabularModel(**ARRAYS | as_sparse) == TabularModel(**as_lists) == TabularModel(**ARRAYS)
    assert TabularModel(**ARRAYS) != TabularModel(**ARRAYS | {"reward": ARRAYS["reward"] + 1})


@pytest.mark.parametrize("key", ["transition", "observation", "reward"])
def test_any_table_can_carry_the_steps(key):
    varying = random_arrays(5, 3, 2, 4, (6,))[key]
    repeated = {name: np.stack([ARRAYS[name]] * 6) for name in ("transition", "observation", "reward")}
    model = TabularModel(**ARRAYS | {key: varying})
    assert model.horizon == 6 and model == TabularModel(**ARRAYS | repeated | {key: varying})


def test_stored_arrays_are_lossless():
    arrays = random_arrays(4, steps=(2,))
    model = TabularModel(**arrays, discount=0.3, outcome_reward=[[[[0, 1, 2]]]], action_names=["é", "<b>"])
    stored = {k: v if isinstance(v, np.ndarray) else json.loads(json.dumps(v)) for k, v in model.to_arrays().items()}
    again = TabularModel.from_arrays(stored)
    assert again == model and (again.action_names, again.horizon, again.discount) == (("é", "<b>"), 2, 0.3)
    np.testing.assert_array_equal(again.mean_reward, model.mean_reward)
    for damage in ({"format": 2}, {"rewards": np.zeros(1)}, {"moves_columns": stored["moves_columns"] + 9}):
        with pytest.raises(InputError, match="stored model"):
            TabularModel.from_arrays(stored | damage)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(tmp_path / "m.npz", **ARRAYS, discount=0.9, action_names=["a", "b"], notes=np.array([{}]))
    assert read_model(tmp_path / "m.npz") == TabularModel(**ARRAYS, discount=0.9, action_names=["a", "b"])


@pytest.mark.parametrize("kind", ["float16", "float32", ">f8", "longdouble"])
def test_npz_number_types(tmp_path, kind):
    np.savez(tmp_path / "m.npz", **{key: np.asfortranarray(value, kind) for key, value in ARRAYS.items()})
    model = read_model(tmp_path / "m.npz")
    np.testing.assert_allclose(model.moves.toarray().ravel(), ARRAYS["transition"].ravel(), atol=1e-3)
    assert model.discount == 1 and model.rewards.dtype == model.moves.dtype == model.start.dtype == np.float64


def test_rewards_by_next_state_are_taken_where_the_shape_allows_nothing_else():
    paid = np.arange(18.0).reshape(2, 3, 3)
    model = TabularModel(**ARRAYS | {"reward": paid})
    assert model.horizon is None
    np.testing.assert_allclose(model.mean_reward.ravel(), (ARRAYS["transition"] * paid).sum(-1).ravel())


def test_a_cube_of_rewards_names_both_readings_and_each_cure_works():
    tables, cube = random_arrays(1, 3, 3, 2) | {"reward": None}, np.arange(27.0).reshape(3, 3, 3)
    with pytest.raises(InputError, match=r"\[action, state, next state\] or \[step, action, state\].*outcome_reward"):
        TabularModel(**tables | {"reward": cube})
    by_arrival = TabularModel(**tables, outcome_reward=cube[..., None])
    by_step = TabularModel(**tables, outcome_reward=cube[..., None, None])
    assert (by_arrival.horizon, by_step.horizon) == (None, 3)
    assert TabularModel(**tables | {"reward": cube}, horizon=9) == by_arrival
    assert TabularModel(**tables | {"reward": cube, "transition": [tables["transition"]] * 3}) == by_step


def test_npz_gives_its_horizon_and_names_what_is_unused(tmp_path, caplog):
    np.savez(path := tmp_path / "m.npz", **ARRAYS, horizon=7, action_name=["a", "b"], notes=1)
    assert [load_problem(path, horizon=given).simulator.shape.horizon for given in (None, 3)] == [7, 3]
    assert "'action_name', 'notes'; did you mean 'action_names'?" in caplog.text


def changed(key, index, value):
    array = ARRAYS[key].copy()
    array[index] = value
    return {key: array}


FAULTS = [
    ({"reward": None, "rewards": ARRAYS["reward"]}, "'reward' is missing.*'rewards'"),
    ({"Discount": 0.9}, "did you mean 'discount'"),
    ({"gamma": 0.9}, "did you mean 'discount'"),
    ({"discount": [0.9, 0.9]}, "one number"),
    ({"discount": 1.1}, "between 0 and 1"),
    ({"start": np.zeros(3)}, "start probabilities are all zero"),
    ({"start": np.eye(3)}, "start has shape"),
    ({"start": np.array(["a", "b", "c"])}, "real numbers"),
    ({"reward": np.zeros((2, 5))}, r"reward has shape \(2, 5\), but must be \[action, state\] = \(2, 3\)"),
    ({"reward": np.zeros((2, 3, 3, 4))}, "go in outcome_reward"),
    ({"horizon": 2.5}, "horizon must be one whole number from 1 up, not 2.5"),
    ({"horizon": 7, "reward": np.zeros((4, 2, 3))}, "horizon is 7, but the tables are for 4 steps"),
    ({"reward": ARRAYS["reward"].T}, "swapped"),
    ({"transition": ARRAYS["transition"].swapaxes(0, 1)}, "swapped"),
    ({"transition": ARRAYS["transition"].swapaxes(1, 2)}, "swapped"),
    ({"observation": ARRAYS["observation"].swapaxes(1, 2)}, "swapped"),
    ({"transition": np.zeros((0, 3, 3))}, "empty"),
    ({"transition": np.array([None, 1])}, "transition is an object array"),
    (changed("transition", (1, 2), 0.3), "action 1 and state 2 sum to 0.9,"),
    (changed("observation", (0, 1, 0), -0.5), "action 0 and next state 1 include the negative number -0.5"),
    (changed("transition", (0, 0, 0), np.nan), "non-finite"),
    (changed("reward", (1, 0), np.inf), r"reward\[1, 0\] is inf"),
    ({"reward": np.zeros((4, 2, 3)), "transition": [ARRAYS["transition"]] * 5}, "transition has 5, reward has 4"),
    ({"action_names": ["a", "a"]}, "duplicate action name 'a'"),
    ({"action_names": np.array([97, 2**31], "u4").view("U1")}, "action_names is damaged: its text is not Unicode"),
    ({"state_names": ["a"]}, "list of 3 names"),
]


@pytest.mark.parametrize(("change", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_npz_faults_name_the_file_and_cause(tmp_path, change, cause):
    np.savez(tmp_path / "m.npz", **{key: value for key, value in (ARRAYS | change).items() if value is not None})
    with pytest.raises(InputError, match=f"^{re.escape(str(tmp_path))}.m.npz: .*{cause}"):
        read_model(tmp_path / "m.npz")


def test_damaged_npz(tmp_path):
    path = tmp_path / "m.npz"
    np.savez(path, **ARRAYS)
    data = path.read_bytes()
    for damaged, cause in ((b"", "empty"), (data[:300], "cut short"), (data[:195] + b"?" + data[196:], "damaged")):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=cause):
            read_model(path)
