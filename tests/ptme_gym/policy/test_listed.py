"""A listed task gets its own solution, from the policy and from every export."""

import tracemalloc
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from stable_baselines3 import PPO

from ptme_gym import Choice, Integer, Levels, Log
from ptme_gym.policy.export_c import export_c
from ptme_gym.policy.export_onnx import export_onnx
from ptme_gym.policy.export_sb3 import export_sb3
from ptme_gym.policy.export_table import export_table
from ptme_gym.policy.listed import MOST_LISTED, Listed
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

SOLUTION = Bounds("solution", {"x": (0, 1), "base": Choice(*"abc"), "n": Integer(0, 99)})


def labels(count):
    return Choice(*(f"s{index}" for index in range(count)))


def table(count, low, high):
    return np.random.default_rng(0).uniform(low, high, (count, len(low))).round(3)


# The task's bounds, the listed tasks, and the kind of policy for the others.
CASES = {
    "labels": ({"a": labels(37)}, list(product(range(37))), None),
    "pairs": ({"a": labels(3), "b": labels(4)}, list(product(range(3), range(4))), None),
    "levels": (
        {"a": Levels(0.1, 0.25, 7), "held": (0, 0), "b": Integer(-5, 24)},
        list(product([0.1, 0.25, 7], [0], range(-5, 25))),
        None,
    ),
    "many": ({"a": Integer(1, 1_000)}, list(product(range(1, 1_001))), None),
    "real": ({"a": (1_000, 1_001), "b": Log(0.1, 9)}, table(30, [1e3, 1], [1_001, 9]), "switching"),
    "one": ({"a": (-1, 2)}, [[0.0]], "network"),
    "close": (
        {"a": (0, 1), "b": labels(2)},
        [[0.3, 0], [0.30001, 0], [0.1 + 0.2, 1], [1, 1]],
        "network",
    ),
    "wide": (dict.fromkeys("abcd", (-1, 2)), table(30, [-1] * 4, [2] * 4), "network"),
}


@pytest.fixture
def make_case(make_policy):
    def make(name):
        bounds, rows, other = CASES[name]
        box, rng = Bounds("task", bounds), np.random.default_rng(0)
        tasks = np.array(rows, float)
        solutions = SOLUTION.snap(np.sort(rng.random((len(tasks), SOLUTION.dim)), axis=0))
        elsewhere = other and make_policy(other, box, SOLUTION.dim, rng)
        policy = Listed(box.to_unit(tasks), solutions, elsewhere)
        return policy, Spaces.normalized(box, SOLUTION), tasks

    return make


def assert_listed(found, policy):
    np.testing.assert_allclose(found, SOLUTION.from_unit(policy.solutions), rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_listed_task_gets_exactly_its_solution_even_in_float32(name, make_case):
    policy, spaces, tasks = make_case(name)
    rounded = spaces.task.to_unit(tasks.astype(np.float32).astype(float))
    observed = spaces.observations(tasks)[:, spaces.task.unit_codes]
    for asked in (policy.tasks, rounded, observed):
        assert (policy(asked) == policy.solutions).all()


def test_any_other_task_is_left_to_the_other_policy(make_case):
    policy, _, _ = make_case("real")
    others = policy.tasks + np.array([0, 0.002])
    assert (policy(others) == policy.elsewhere(others)).all()


def test_without_one_it_gets_the_nearest_solution(make_case):
    policy, spaces, _ = make_case("levels")
    between = np.random.default_rng(0).random((500, 2))
    expected = policy(spaces.task.snap(between))
    assert (policy(between) == expected).all()
    np.testing.assert_allclose(policy.network()(between), expected, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_c_onnx_and_the_zip_agree_on_every_listed_task(name, make_case, run_c, brief_training):
    policy, spaces, tasks = make_case(name)
    history = policy.tasks, policy.solutions, np.zeros(len(tasks))
    with warnings.catch_warnings(action="error"):
        export_c(policy, spaces, Path("policy.h"))
        export_onnx(policy, spaces, Path("policy.onnx"))
        export_sb3(policy, spaces, history, 0, Path("policy.zip"))
    assert_listed(run_c("policy", tasks, len(SOLUTION)), policy)
    session = onnxruntime.InferenceSession("policy.onnx")
    assert_listed(session.run(None, {"task": tasks.astype(np.float32)})[0], policy)
    actions, _ = PPO.load("policy.zip").predict(spaces.observations(tasks), deterministic=True)
    assert_listed(spaces.solutions(actions.astype(float)), policy)


def read_table(spaces):
    rows = pd.read_csv("policy.csv", float_precision="round_trip")
    return [box.rows(rows[list(box.names)])[0] for box in (spaces.task, SOLUTION)]


@pytest.mark.parametrize("name", ["labels", "pairs", "levels", "many", "wide"])
def test_the_table_is_the_list_if_no_other_task_exists_or_fits(name, make_case, capsys):
    policy, spaces, tasks = make_case(name)
    with warnings.catch_warnings(action="error"):
        accuracy = export_table(policy, spaces, Path("policy.csv"), has_limits=True)
    nodes, solutions = read_table(spaces)
    assert nodes.tolist() == sorted(tasks.tolist())
    assert (solutions == SOLUTION.from_unit(policy(spaces.task.to_unit(nodes)))).all()
    assert not any(accuracy.largest.values()) and not accuracy.jumps
    assert "do not interpolate" in capsys.readouterr().err


def test_the_grid_of_a_real_box_passes_through_every_listed_task(make_case):
    policy, spaces, tasks = make_case("real")
    with pytest.warns(UserWarning, match="jumps between nodes"):
        export_table(policy, spaces, Path("policy.csv"), points=5)
    nodes, solutions = read_table(spaces)
    assert len(nodes) == len(set(nodes[:, 0])) * len(set(nodes[:, 1]))
    assert_listed(solutions[[nodes.tolist().index(task) for task in tasks.tolist()]], policy)


def test_the_longest_list_solves_in_little_memory():
    box = Bounds("task", {"a": labels(64), "b": Integer(0, 63)})
    tasks = box.to_unit(np.array(list(product(range(64), repeat=2)), float))
    policy = Listed(tasks, np.linspace(0, 1, MOST_LISTED)[:, None])
    tracemalloc.start()
    found = policy(tasks)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (found == policy.solutions).all()
    assert peak < 20e6


def test_a_list_that_cannot_be_exported_is_refused(make_policy):
    tasks, box = np.array([[0.2], [0.7]]), Bounds("task", {"a": (0, 1)})
    with pytest.raises(ValueError, match="a solution for each"):
        Listed(tasks, tasks[:1])
    with pytest.raises(ValueError, match="distinct"):
        Listed(tasks[[0, 0]], tasks)
    with pytest.raises(ValueError, match="tanh"):
        Listed(tasks, tasks, make_policy("switching-relu", box, 1, np.random.default_rng(0)))
