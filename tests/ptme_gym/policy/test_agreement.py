"""Every export gives what ``solve`` gives, for every kind of policy, side and linear constraint."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO

from ptme_gym import Choice, Integer, Levels, Linear, Log
from ptme_gym.policy.export_c import export_c
from ptme_gym.policy.export_onnx import export_onnx
from ptme_gym.policy.export_sb3 import export_sb3
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.linear import LinearConstraints

KINDS = [
    *("network", "network-relu", "switching", "switching-relu"),
    *("grid-linear", "grid-nearest", "scattered-linear", "scattered-nearest"),
    "listed-switching",
]
TASKS = {
    "load": (0, 40),
    "season": Choice("winter", "autumn", "summer"),
    "held": (2, 2),
    "crew": Integer(1, 9),
    "mass": Log(0.1, 100),
    "size": Levels(0.1, 0.25, 0.7),
}
SOLUTIONS = {
    "a": (0, 100),
    "b": (0, 100),
    "fluid": Choice("water", "oil", "air"),
    "trace": Log(1e-3, 10),
    "set": (-3, -3),
    "n": Integer(0, 12),
    "m": Integer(0, 12),
    "pipe": Levels(1, 2.5, 3.2),
    "only": Choice("one"),
}
LINEAR = [
    Linear({"a": 1, "b": 1, "trace": 1, "load": 1, "set": 1}, 100, 100),
    Linear({"a": 1, "b": -2, "held": 1}, high=5),
    Linear({"n": 1, "m": 1, "crew": -1}, 3, 3),
    Linear({"n": 2, "m": 0.5, "pipe": 3, "size": -10}, high=12),
]


def make_spaces(tasks, solutions, linear=None):
    boxes = Bounds("task", tasks), Bounds("solution", solutions)
    return Spaces.normalized(*boxes, linear and LinearConstraints(linear, *boxes))


def draw_tasks(box, rng, count=300):
    """As float32, with some beyond the bounds."""
    tasks = box.from_fractions(rng.random((count, len(box))))
    tasks[:20] += rng.normal(size=(20, len(box))) * (box.width + 1)
    return tasks.astype(np.float32)


def assert_agrees(found, policy, spaces, tasks):
    tasks, box = spaces.task.clip(tasks.astype(float)), spaces.solution
    expected = spaces.project(box.from_unit(policy(spaces.task.to_unit(tasks))), tasks)
    tolerance = 3e-5 * np.where(box.log, box.extent * expected, box.width) + 2e-7 * abs(expected)
    differs = ~(abs(found - expected) <= tolerance).all(axis=1)
    assert differs.sum() <= 1, (found[differs], expected[differs])  # one may lie on a border
    assert not box.outside(found.astype(float)).any()
    assert not (spaces.linear and spaces.linear.broken(found, tasks, 1e-6).any())


def run_onnx(tasks):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession("policy.onnx", options).run(None, {"task": tasks})[0]


@pytest.mark.parametrize(
    ("kind", "linear"), [*((kind, None) for kind in KINDS), ("switching", LINEAR)]
)
def test_onnx_and_c_agree_with_solve(kind, linear, make_policy, run_c):
    spaces, rng = make_spaces(TASKS, SOLUTIONS, linear), np.random.default_rng(1)
    policy = make_policy(kind, spaces.task, spaces.solution.dim, rng)
    tasks = draw_tasks(spaces.task, rng)
    tasks[0, 0], tasks[1, 1], tasks[2, 4] = np.nan, np.nan, np.inf
    export_onnx(policy, spaces, Path("policy.onnx"))
    export_c(policy, spaces, Path("policy.h"))
    for found in (run_onnx(tasks), run_c("policy", tasks, len(SOLUTIONS))):
        assert np.isnan(found[:2]).all()
        assert_agrees(found[2:], policy, spaces, tasks[2:])
    assert run_onnx(tasks[:0]).shape == (0, len(SOLUTIONS))


@settings(
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.integers(0, 2**32 - 1), st.sampled_from(KINDS))
def test_they_agree_on_any_mix_of_sides_and_constraints(make_policy, run_c, seed, kind):
    rng = np.random.default_rng(seed)

    def some(sides, free):
        names = {str(rng.choice(free)), *rng.choice(list(sides), rng.integers(5)).tolist()}
        return {name: sides[name] for name in rng.permutation(sorted(names)).tolist()}

    tasks, solutions = some(TASKS, ["load", "season", "crew"]), some(SOLUTIONS, ["a", "n", "fluid"])
    box, linear = Bounds("solution", solutions), []
    point = box.from_unit(rng.random(box.dim))
    numbers = np.array([side.declared.kind != "choice" for side in box.sides])
    for _ in range(rng.integers(3) * numbers.any()):
        row = rng.choice([-1.0, 1.0, 2.0], len(box)) * numbers
        terms = {name: factor for name, factor in zip(box.names, row, strict=True) if factor}
        linear.append(Linear(terms, row @ point, row @ point + rng.choice([0, 3])))
    spaces = make_spaces(tasks, solutions, linear or None)
    policy, tasks = make_policy(kind, spaces.task, box.dim, rng), draw_tasks(spaces.task, rng)
    export_onnx(policy, spaces, Path("policy.onnx"))
    export_c(policy, spaces, Path("policy.h"))
    assert_agrees(run_onnx(tasks), policy, spaces, tasks)
    assert_agrees(run_c("policy", tasks, len(box)), policy, spaces, tasks)


def test_a_task_with_no_solution_gives_nan_and_one_on_the_edge_does_not(make_policy, run_c):
    boxes = Bounds("task", {"demand": (1000, 1001)}), Bounds("solution", [(0, 0.2), (1000, 1000.2)])
    rule = Linear({"solution_0": 1, "solution_1": 1, "demand": -1}, 0, 0)
    spaces = Spaces.normalized(*boxes, LinearConstraints(rule, *boxes, np.array([[1000.4]])))
    policy = make_policy("network", spaces.task, 2, np.random.default_rng(0))
    export_onnx(policy, spaces, Path("policy.onnx"))
    export_c(policy, spaces, Path("policy.h"))
    tasks = np.float32([[1000.1], [1000.4], [1000.41], [2000]])  # float32 rounds 1000.4 up
    for found in (run_onnx(tasks), run_c("policy", tasks, 2)):
        np.testing.assert_allclose(found.sum(axis=1), [1000.1, 1000.4, np.nan, np.nan], atol=2e-4)


@pytest.mark.parametrize(
    ("task", "solution", "real"),
    [
        ((1e9, 1e9 + 60), (0, 1), "double"),
        ((0, 1), (1e9, 1e9 + 60), "double"),
        (Log(1e-50, 1), (0, 1e40), "double"),
        (Levels(1, 1e9, 1e9 + 1), (0, 1), "double"),
        (Log(1e9, 1.0002e9), (0, 1), "float"),
    ],
)
def test_they_take_float64_where_float32_is_too_coarse(task, solution, real, make_policy, run_c):
    spaces, rng = make_spaces([task], [solution]), np.random.default_rng(0)
    policy = make_policy("network", spaces.task, 1, rng)
    tasks = spaces.task.from_fractions(rng.random((100, 1))).astype(real[0])
    with warnings.catch_warnings(action="error"):
        export_onnx(policy, spaces, Path("policy.onnx"))
        export_c(policy, spaces, Path("policy.h"))
    expected = policy(spaces.task.to_unit(spaces.task.clip(tasks.astype(float))))
    for found in (run_onnx(tasks), run_c("policy", tasks, 1, real)):
        np.testing.assert_allclose(spaces.solution.to_unit(found), expected, atol=1e-6)


def history(policy, spaces, rng):
    tasks = spaces.task.snap(rng.random((60, spaces.task.dim)))
    return tasks, policy(tasks), np.zeros(60)


@pytest.mark.parametrize("kind", ["switching", "grid-linear", "grid-nearest"])
def test_the_zip_holds_a_switch_or_a_grid_in_a_stock_policy(kind, make_policy):
    spaces, rng = make_spaces(TASKS, SOLUTIONS, LINEAR), np.random.default_rng(2)
    policy = make_policy(kind, spaces.task, spaces.solution.dim, rng)
    with warnings.catch_warnings(action="error"):
        export_sb3(policy, spaces, history(policy, spaces, rng), 0, Path("policy.zip"))
    model = PPO.load("policy.zip")
    assert type(model.policy) is PPO.policy_aliases["MlpPolicy"]
    assert all(
        type(part).__module__.startswith(("torch", "stable")) for part in model.policy.modules()
    )
    tasks = spaces.task.clip(draw_tasks(spaces.task, rng).astype(float))
    actions, _ = model.predict(spaces.observations(tasks), deterministic=True)
    assert_agrees(spaces.solutions(actions.astype(float), tasks), policy, spaces, tasks)


@pytest.mark.parametrize("kind", ["switching", "grid-linear", "grid-nearest", "listed-network"])
def test_fine_tuning_does_not_wreck_them(kind, make_policy):
    env, rng = gym.make("PTMEArchery-v0"), np.random.default_rng(3)
    spaces = env.unwrapped.problem.gym_spaces
    policy, observations = make_policy(kind, spaces.task, 2, rng), rng.random((200, 2))
    export_sb3(policy, spaces, history(policy, spaces, rng), 0, Path("policy.zip"))
    model = PPO.load("policy.zip", env=env, n_steps=256, seed=0).learn(256)
    moved = abs((model.predict(observations, deterministic=True)[0] + 1) / 2 - policy(observations))
    assert 0 < np.quantile(moved, 0.95) < 0.005


def test_a_zip_that_is_only_close_is_warned_of(make_policy, monkeypatch):
    monkeypatch.setattr("ptme_gym.policy.lookup._STEPS", 200)
    spaces, rng = make_spaces({"t": (0, 1), "u": (0, 1)}, {"x": (0, 1)}), np.random.default_rng(0)
    policy = make_policy("scattered-linear", spaces.task, 1, rng)
    with pytest.warns(UserWarning, match=r"cannot hold this policy exactly.* by \d\.\d\d% of"):
        export_sb3(policy, spaces, history(policy, spaces, rng), 0, Path("policy.zip"))
