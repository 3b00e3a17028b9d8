"""Log, Integer and fixed values, from the bounds to both exports."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

from ptme_gym import (
    PTES,
    PTME,
    Integer,
    Log,
    Problem,
    UsageError,
    load_agent,
    make_agent,
    register_problem,
)
from ptme_gym.spaces.bounds import Bounds

SOLUTIONS = {"kd": (2, 2), "gain": Log(1e-8, 1), "stages": Integer(1, 8)}
TASKS = {"gravity": (9.8, 9.8), "mass": Log(0.1, 100)}
MASSES = np.column_stack([np.full(200, 9.8), np.geomspace(0.1, 100, 200)])


def cost(solutions, tasks):
    assert (solutions[:, 0] == 2).all() and (tasks[:, 0] == 9.8).all()
    assert not (solutions[:, 2] % 1).any()
    return np.log10(solutions[:, 1] / (1e-5 * tasks[:, 1])) ** 2 + (solutions[:, 2] - 7) ** 2 / 10


def mixed():
    return Problem(cost, SOLUTIONS, TASKS, minimize=True, vectorized=True, n_test_tasks=50)


@pytest.mark.parametrize("seed", range(5))
def test_points_survive_the_unit_cube_and_stay_in_their_bounds(seed):
    rng = np.random.default_rng(seed)
    low, width = 10 ** rng.uniform(-9, 3), 10 ** rng.uniform(0, 6)
    sides = [Log(low, low * (1 + width)), Integer(-3, int(width)), (low, low), (-width, low)]
    bounds = Bounds("task", sides)
    points = bounds.from_unit(np.vstack([rng.uniform(-0.1, 1.1, (200, 3)), np.eye(3)]))
    assert not bounds.outside(points).any() and not (points[:, 1] % 1).any()
    np.testing.assert_allclose(bounds.from_unit(bounds.to_unit(points)), points, 1e-9, 1e-9 * low)


def test_each_decade_and_each_whole_number_gets_equal_room():
    unit = np.tile((np.arange(800)[:, None] + 0.5) / 800, 2)
    _, gains, stages = Bounds("solution", SOLUTIONS).from_unit(unit).T
    assert np.bincount(stages.astype(int)).tolist() == [0] + [100] * 8
    assert np.histogram(gains, np.logspace(-8, 0, 9))[0].tolist() == [100] * 8


def test_ptes_finds_the_gain_and_the_integer():
    solutions = PTES(mixed(), seed=0).learn(3_000).solve(MASSES)
    right = (np.abs(solutions[:, 1] / (1e-5 * MASSES[:, 1]) - 1) < 0.1) & (solutions[:, 2] == 7)
    assert right.mean() >= 0.95


@pytest.mark.parametrize(
    "name", ["ptes", "ptbo", "ptme", "mtme", "cmaes", "ccmaes", "random", "ppo", "sac"]
)
@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_every_agent_searches_stores_and_exports_them(name):
    runtime = pytest.importorskip("onnxruntime")
    register_problem("Mixed-v0", mixed())
    agent = make_agent(name, "Mixed-v0", seed=0).learn({"sac": 600, "ptbo": 100}.get(name, 2_000))
    assert agent.evaluations.fitness.min() < 0.02
    agent.save("agent.ptme")
    solutions = agent.solve(MASSES)
    np.testing.assert_array_equal(load_agent("agent.ptme").solve({"mass": MASSES[:, 1]}), solutions)

    agent.export_onnx("policy.onnx")
    (exported,) = runtime.InferenceSession("policy.onnx").run(None, {"task": np.float32(MASSES)})
    np.testing.assert_allclose(exported, solutions, rtol=1e-3)

    agent.export_sb3("policy.zip")
    env = gym.make("Mixed-v0")
    observation, _ = env.reset(options={"task": MASSES[50]})
    for model in (agent, PPO.load("policy.zip", env=env)):
        info = env.step(model.predict(observation, deterministic=True)[0])[-1]
        np.testing.assert_allclose(info["solution"], solutions[50], rtol=1e-3)


@pytest.mark.parametrize("name", ["ptes", "ptme", "ccmaes", "cmaes"])
def test_a_search_leaves_the_integer_that_it_starts_on(name):
    problem = Problem(
        lambda x, t: -np.abs(x - [3, 1]).sum(axis=1),
        [Integer(0, 4), Integer(0, 1)],
        [Integer(1, 3)],
        vectorized=True,
        start=[1, 0],
        start_spread=0.001,
    )
    assert make_agent(name, problem, seed=0).learn(3_000).evaluations.fitness.max() == 0


def test_the_environment_passes_gymnasium_s_check():
    register_problem("Mixed-v0", mixed())
    check_env(gym.make("Mixed-v0").unwrapped, skip_render_check=True)


def test_equal_proposals_are_each_answered():
    agent = make_agent("cmaes", Problem(None, [Integer(0, 1)] * 2, [(0, 1)]), seed=0)
    tasks, solutions = agent.ask(6)
    agent.tell(tasks, solutions, solutions.sum(axis=1))
    np.testing.assert_array_equal(agent.ask(6)[0], tasks)  # the next generation, on the same task


def test_scipy_s_bounds_and_gymnasium_s_box_are_bounds():
    box = gym.spaces.Box(np.array([1, 2]), np.array([3, 9]), dtype=np.int64)
    problem = Problem(None, scipy.optimize.Bounds([0, -1], 5), box)
    assert problem.solution_bounds.as_dict() == {"solution_0": (0, 5), "solution_1": (-1, 5)}
    assert problem.task_bounds.integer.all() and problem.task_bounds.high.tolist() == [3, 9]


def test_plain_bounds_over_four_decades_are_warned_of_once():
    with pytest.warns(UserWarning, match=r"gain .*Log\(1e-05, 0.1\)"):
        problem = Problem(None, {"gain": (1e-5, 0.1)}, [(0, 1e6)])
    PTME(problem).save("agent.ptme")
    with warnings.catch_warnings(action="error"):
        load_agent("agent.ptme")
        Problem(None, [(1e-3, 1), Log(1e-9, 1), Integer(1, 10**6)], [(0, 1)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(None, {"gain": Log(0, 1)}, TASKS), "gain must be positive"),
        (lambda: Problem(None, {"n": Integer(1, 2.5)}, TASKS), "n must be whole"),
        (lambda: Problem(None, {"n": Integer(3, 1)}, TASKS), "n must be .* low < high"),
        (lambda: Problem(None, {"kd": (2, 2)}, TASKS), "solution_bounds .* nothing to vary.* kd"),
        (lambda: Problem(None, SOLUTIONS, {"g": (1, 1)}), "task_bounds .* nothing to vary.* g"),
        (lambda: PTME(mixed()).tell([9.8, 1], [2, 0.1, 2.5], 0), "stages .* not whole"),
        (lambda: PTME(mixed()).tell([9.8, 1], [2, 0, 2], 0), "gain .* out of bounds"),
        (lambda: PTME(mixed()).tell([9.7, 1], [2, 1, 2], 0), "gravity .* give 9.8"),
    ],
)
def test_bad_input_names_the_parameter(call, message):
    with pytest.raises(UsageError, match=message):
        call()
