import io
import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console
from scipy import sparse

from basecamp_dist.analysis import observability as module
from basecamp_dist.analysis.display import describe
from basecamp_dist.analysis.inspection import inspect_problem
from basecamp_dist.analysis.observability import observability
from basecamp_dist.analysis.theorem import theorem_settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from tests.problems.dense import distributions
from workers.shape import Shape

NOISY = [[0.9, 0.1], [0.1, 0.9]]


def with_sensors(sensors, **more):
    actions, states = np.shape(sensors)[-3:-1]
    transition = np.full((actions, states, states), 1 / states)
    return TabularModel(transition[0, 0], transition, sensors, np.zeros((actions, states)), **more)


def by_vertices(sensor):
    """The ratio is piecewise linear, so it is least where states - 2 of the entries of x and of x M vanish."""
    states = len(sensor)
    planes = np.vstack([np.eye(states), sensor.T])
    ratios = []
    for chosen in itertools.combinations(planes, states - 2):
        x = np.linalg.svd(np.vstack([np.ones(states), *chosen]))[2][-1]
        ratios.append(np.abs(x @ sensor).sum() / np.abs(x).sum())
    return min(ratios)


def shown(inspection):
    console = Console(file=io.StringIO(), width=1000)
    console.print(describe(inspection))
    return console.file.getvalue()


@pytest.mark.parametrize("seed", range(30))
def test_gamma_matches_brute_force(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    states = rng.integers(2, 5)
    observations = states + rng.integers(-1, 4)
    sensor = distributions(rng, states, observations)
    if seed % 3 == 0 and observations >= states:
        sensor = 0.3 * sensor + 0.7 * np.eye(states, observations)
    model, truth = with_sensors([sensor]), by_vertices(sensor)
    [(low, high)] = observability(model)
    assert low == high == pytest.approx(truth, abs=1e-7)
    assert module.by_linear_programs(sparse.csr_array(sensor)) == pytest.approx(truth, abs=1e-7)
    monkeypatch.setattr(module, "PROGRAMS", 0)
    for cells in (module.DENSE_CELLS, 0):
        monkeypatch.setattr(module, "DENSE_CELLS", cells)
        [(low, high)] = observability(model)
        assert 0 <= low <= truth + 1e-7 and truth - 1e-7 <= high <= 1


def test_a_state_that_looks_like_a_mixture_of_others_gives_zero():
    sensor = distributions(np.random.default_rng(0), 20, 30)
    sensor[0] = sensor[1:4].mean(axis=0)
    assert observability(with_sensors([sensor])) == [(0, 0)]


def test_large_sensors_get_bounds():
    noisy = 0.2 * distributions(np.random.default_rng(0), 40, 60) + 0.8 * np.eye(40, 60)
    inspection = inspect_problem(load_problem(with_sensors([noisy])))
    assert 0.6 < inspection.gamma_low < inspection.gamma_high < 1 and "between" in shown(inspection)
    assert observability(load_problem("chain:length=5000,accuracy=1").model) == [(1, 1)] * 3


def test_a_time_varying_sensor_counts_at_its_worst():
    blurred = [[0.6, 0.4], [0.4, 0.6]]
    gammas = observability(with_sensors([[NOISY, NOISY], [blurred, np.eye(2)], [NOISY, np.eye(2)]]))
    assert gammas == [(0.2, 0.2), (0.8, 0.8)]


def test_theorem_matches_the_papers_formulas():
    s, a, o, h, gamma, alpha, beta = 2, 2, 2, 3, 0.9, 0.5, 0.1
    epsilon = alpha * gamma / (o**2 * h**5 * s**1.5)
    phi = gamma / (h**5 * s**3.5 * o**2) * epsilon
    log = math.log(1 / (epsilon * phi))
    window = math.ceil(min(log * math.log(math.log(1 / phi) / epsilon) / gamma**2, log / gamma**4))
    confidence = math.log(a * o / (beta / (2 * 2 * h * s)))
    n1 = window * a ** (window + 1) * o**window * confidence / epsilon**2
    n0 = n1 * a * window * confidence / (epsilon * phi / (a ** (2 * window) * o**window))
    theorem = theorem_settings(Shape(a, o, h - 1, 1.0), s, gamma, alpha, beta)
    assert (theorem.window, theorem.iterations) == (window, 12)
    assert (theorem.log10_episodes, theorem.log10_min_count) == pytest.approx((math.log10(n0), math.log10(n1)))


def test_tiger():
    found = json.loads(json.dumps(inspect_problem(load_problem("tiger", horizon=2)).as_dict(), allow_nan=False))
    assert [found[key] for key in ("states", "actions", "observations", "discount")] == [2, 3, 2, 0.95]
    assert (found["random_value"], found["upper_bound"]) == pytest.approx((-91 / 3 * 1.95, 19.5))
    assert found["gamma_by_action"][0] == {"action": "listen", "gamma_low": 0.7, "gamma_high": 0.7}
    assert (found["gamma_low"], found["gamma_high"], found["observable"]) == (0, 0, False)
    assert "does not apply: after action 'open-left' or 'open-right'" in found["verdict"][0]
    assert "may work all the same" in found["verdict"][1]


@pytest.mark.parametrize(
    ("sensors", "reward", "verdict"),
    [
        ([NOISY], [[[[0, 1]]]], "guarantee applies"),
        ([np.eye(2)], [[[[0], [1]]]], "guarantee applies"),
        ([NOISY], [[[[0], [1]]]], "rewards are not a function of the observation"),
        ([np.eye(2)], [[[[0]], [[1]]]], "rewards are not a function of the observation"),
        ([NOISY, np.eye(2)], [[[[0, 1]]]], "because its sensor depends on the action"),
        ([[[1], [1]]], [[[[0]]]], "fewer observations (1) than states (2)"),
        ([[[1]]], [[[[1]]]], "nothing to learn"),
    ],
)
def test_verdicts(sensors, reward, verdict):
    inspection = inspect_problem(load_problem(with_sensors(sensors, outcome_reward=reward)))
    assert verdict in shown(inspection)


def test_a_tiny_gamma_still_gives_valid_json():
    inspection = inspect_problem(load_problem("lock:accuracy=0.5000001", horizon=2000), alpha=1e-300)
    assert inspection.gamma_low == pytest.approx(2e-7, rel=1e-4)
    assert json.loads(json.dumps(inspection.as_dict(), allow_nan=False))["theorem"]["log10_episodes"] > 1e15


def test_a_simulator_gives_its_sizes_alone():
    inspection = inspect_problem(replace(load_problem("tiger"), model=None))
    assert (inspection.actions, inspection.states, inspection.random_value) == (3, None, None)
    assert "need tables" in shown(inspection)


def test_names_stay_text():
    model = with_sensors([NOISY, np.full((2, 2), 0.5)], action_names=["[bold]:smile:[/x]", "\x1b[2J"])
    text = shown(inspect_problem(replace(load_problem(model), name="[red]\x07")))
    assert "[bold]:smile:[/x]" in text and r"\x1b[2J" in text and r"[red]\x07" in text and "\x1b" not in text


def test_bad_accuracy():
    with pytest.raises(InputError, match="beta"):
        inspect_problem(load_problem("tiger"), beta=0)
