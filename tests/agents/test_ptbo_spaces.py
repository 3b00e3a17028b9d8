"""PT-BO with labels, levels, linear constraints, limits on outputs and a table of tasks."""

import numpy as np
import pytest

from ptme_gym import PTBO, Choice, Levels, Linear, Problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.usefixtures("quick_fits")
def test_it_picks_the_right_label_and_that_labels_own_best_value():
    def right(t):
        return np.where(t[:, 0] == 0, 1 * (t[:, 1] > 0.4), 2 * (t[:, 1] < 0.7))

    def cost(x, t):
        return 0.3 * (x[:, 0] != right(t)) + 3 * (x[:, 1] - speeds[x[:, 0].astype(int)]) ** 2

    speeds = np.array([0.15, 0.85, 0.5])
    solutions = {"tool": Choice("drill", "mill", "saw"), "speed": (0, 1)}
    tasks = {"metal": Choice("brass", "steel"), "depth": (0, 1)}
    problem = Problem(cost, solutions, tasks, vectorized=True, minimize=True)
    tests = np.c_[np.repeat([0, 1], 50), np.tile(np.linspace(0, 1, 50), 2)]
    found = PTBO(problem, seed=0).learn(150).solve(tests)
    assert (found[:, 0] == right(tests)).mean() >= 0.9
    assert np.median(np.abs(found[:, 1] - speeds[right(tests)])) < 0.02


def test_a_label_is_not_written_off_for_its_results_at_anothers_best_values():
    rng = np.random.default_rng(7)
    peaks, heights = rng.uniform(0.15, 0.85, (6, 2)), rng.uniform(55, 100, (6, 4))

    def crop(x, t):
        catalyst, substrate = x[:, 0].astype(int), t[:, 0].astype(int)
        squares = ((x[:, 1:] - peaks[catalyst]) ** 2).sum(axis=1)
        return heights[catalyst, substrate] * np.exp(-3 * squares)

    solutions = {"catalyst": Choice(*"abcdef"), "heat": (0, 1), "dose": (0, 1)}
    problem = Problem(crop, solutions, {"substrate": Choice(*"wxyz")}, vectorized=True)
    tasks = np.arange(4.0)[:, None]
    found = PTBO(problem, seed=0).learn(150).solve(tasks)
    assert crop(found, tasks) == pytest.approx(heights.max(axis=0), rel=0.03)


def test_a_mixture_is_best_on_its_surface_and_not_just_projected_there():
    weights, free = np.array([1, 4, 16]), np.array([60, 40, 30])

    def cost(x, t):
        return (x - free) ** 2 @ weights

    shares = dict.fromkeys("abc", (0, 100))
    total = Linear(dict.fromkeys("abcd", 1), 100, 100)
    options = {"linear_constraints": [total], "vectorized": True, "minimize": True}
    agent = PTBO(Problem(cost, shares, {"d": (0, 30)}, **options), seed=0).learn(50)
    tasks = np.linspace(0, 30, 16)[:, None]
    by_lagrange = free - (30 + tasks) / weights / (1 / weights).sum()
    assert agent.solve(tasks) == pytest.approx(by_lagrange, abs=1.5)
    assert agent.solve(tasks).sum(axis=1) + tasks[:, 0] == pytest.approx(100)


def test_it_keeps_a_limit_and_forecasts_the_objective():
    def outputs(x, t):
        return {"area": 1e3 * x.sum(axis=1), "stress": 1e-4 * np.hypot(*x.T) / t[:, 0]}

    options = {"objective": "area", "constraints": {"stress": (None, 1e-4)}, "vectorized": True}
    agent = PTBO(Problem(outputs, [(0, 1)] * 2, [(0.4, 0.8)], **options), seed=0).learn(60)
    tasks = np.linspace(0.4, 0.8, 41)[:, None]
    got = outputs(agent.solve(tasks), tasks)
    assert (got["stress"] <= 1e-4).mean() >= 0.95
    assert got["area"] == pytest.approx(1e3 * 2**0.5 * tasks[:, 0], rel=0.07)
    assert agent.forecast(tasks)[0] == pytest.approx(got["area"], rel=1e-3)


@pytest.mark.usefixtures("brief_training")
def test_it_chooses_among_levels_on_the_tasks_that_occur():
    def cost(x, t):
        return np.log(x[:, 0] / t[:, 0]) ** 2 + (x[:, 1] - t[:, 1]) ** 2

    occurring = np.array([[11, 0.2], [24, 0.5], [33, 0.4], [90, 0.9], [105, 0.7]])
    solutions, tasks = [Levels(10, 25, 32, 50, 100), (0, 1)], [(5, 200), (0, 1)]
    problem = Problem(cost, solutions, tasks, tasks=occurring, vectorized=True, minimize=True)
    agent = PTBO(problem, seed=0).learn(100)
    np.testing.assert_array_equal(np.unique(agent.evaluations.tasks, axis=0), occurring)
    found = agent.solve(occurring)
    assert found[:, 0].tolist() == [10, 25, 32, 100, 100]
    assert found[:, 1] == pytest.approx(occurring[:, 1], abs=0.05)
