"""Auto on readings as rigs give them, in the objective and in a limit."""

import numpy as np
import pytest

from ptme_gym import Auto, Problem

pytestmark = [pytest.mark.usefixtures("quick_fits"), pytest.mark.filterwarnings("error")]

TASKS = np.linspace(0, 1, 41)[:, None]
BOX = {"x": (0, 1), "y": (0, 1)}, {"t": (0, 1)}


def rate(x):
    return (1 + 3 * x[:, 0]) * np.sqrt(1 + x[:, 1])


def heat(x, t):
    return 30 + (1 + t[:, 0]) * (40 * x[:, 0] + 15 * x[:, 1] + 10 * x[:, 0] ** 2)


def judge(agent):
    """The share of the tasks that keep the limit, and the mean share of the best rate."""
    grid = np.random.default_rng(0).random((20_000, 2))
    best = [rate(grid[heat(grid, task[None]) <= 80]).max() for task in TASKS]
    found = agent.solve(TASKS)
    return (heat(found, TASKS) <= 80).mean(), (rate(found) / best).mean()


def every(count, values, reading):
    return np.where(np.arange(len(values)) % count == 1, reading, values)


READINGS = {
    "saturated": lambda r, h: (r, np.minimum(h, 88)),
    "one dropout": lambda r, h: (r, np.where(np.abs(h - 90) == np.abs(h - 90).min(), 0, h)),
    "many dropouts": lambda r, h: (r, every(8, h, 0)),
    "dropouts of the objective": lambda r, h: (every(8, r, 0), h),
    "zero past the limit": lambda r, h: (r * (h <= 80), h),
    "missing past the limit": lambda r, h: (np.where(h <= 80, r, np.nan), h),
    "penalty past the limit": lambda r, h: (np.where(h <= 80, r, -1e9 - h), h),
    "no row has both": lambda r, h: (every(2, r, np.nan), every(2, np.nan * h, h)),
    "drift": lambda r, h: (r, h + np.linspace(-12, 0, len(h)) + 0.2 * np.sin(1e4 * r)),
}


@pytest.mark.parametrize("kind", READINGS)
def test_a_log_gives_the_policy_behind_its_readings(kind):
    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((90, 1)), rng.random((90, 2))
    agent = Auto(Problem(None, *BOX, objective="rate", constraints={"heat": (None, 80)}), seed=0)
    read = READINGS[kind](rate(solutions), heat(solutions, tasks))
    agent.tell(tasks, solutions, dict(zip(("rate", "heat"), read, strict=True)))
    kept, share = judge(agent)
    assert kept >= 0.95
    assert share > 0.95


def test_a_limit_that_is_only_passed_or_failed_is_kept_as_often_as_it_says():
    def run(x, t):
        return {"rate": rate(x), "cool": heat(x, t) <= 80}

    options = {"objective": "rate", "constraints": {"cool": (0.5, 1.5)}, "vectorized": True}
    agent = Auto(Problem(run, *BOX, **options), seed=0).learn(100)
    kept, share = judge(agent)
    assert kept > agent.chance_feasible(TASKS).mean() - 0.1 > 0.8
    assert share > 0.9
    assert agent.forecast(TASKS, "cool")[0].mean() > 0.9


def test_an_objective_that_is_only_passed_or_failed():
    def passes(x, t):
        return 1.0 * (np.abs(x[:, 0] - 0.2 - 0.6 * t[:, 0]) < 0.15)

    agent = Auto(Problem(passes, [(0, 1)], [(0, 1)], vectorized=True), seed=0).learn(80)
    assert passes(agent.solve(TASKS), TASKS).all()
    assert agent.forecast(TASKS)[0] == pytest.approx(1, abs=0.1)


def test_every_one_of_many_limits_is_kept():
    angles = np.linspace(0, np.pi / 2, 500)
    normals = np.array([np.cos(angles), np.sin(angles)])

    def run(x, t):
        return {"gain": x[:, 0] * t[:, 0] + x[:, 1] * (1 - t[:, 0]), "loads": x @ normals}

    options = {"objective": "gain", "constraints": {"loads": (None, 0.8)}, "vectorized": True}
    found = Auto(Problem(run, *BOX, **options), seed=0).learn(30).solve(TASKS)
    assert ((found @ normals).max(axis=1) <= 0.8).mean() >= 0.95
    assert np.linalg.norm(found, axis=1).mean() > 0.77
