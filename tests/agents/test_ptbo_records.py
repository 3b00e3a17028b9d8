"""PT-BO on the records that a rig gives over weeks: rebuilt, mistyped, drifting and stored."""

import warnings

import numpy as np
import pytest

from ptme_gym import PTBO, Integer, Problem, load_agent
from ptme_gym.agents.ptbo import data, fitting, kernel, limits, region, waves
from ptme_gym.agents.ptbo.findings import Findings, examine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OVEN = Problem(None, {"heat": (100, 300), "minutes": (0, 60)}, {"mass": (0, 4)})
MASSES = np.linspace(0, 4, 21)[:, None]


def crust(x, t, wear=0.0):
    """At most 50, on every task."""
    heat, minutes = x[:, 0] - 150 - 20 * t[:, 0] - 60 * wear, x[:, 1] - 20 - 4 * t[:, 0]
    return 50 * np.exp(-((heat / 80) ** 2) - (minutes / 30) ** 2)


def random_log(n, seed=0):
    rng = np.random.default_rng(seed)
    tasks, solutions = rng.uniform(0, 4, (n, 1)), rng.uniform([100, 0], [300, 60], (n, 2))
    return tasks, solutions, crust(solutions, tasks) + rng.normal(0, 0.5, n)


def told(*log, problem=OVEN):
    agent = PTBO(problem, seed=0)
    agent.tell(*log)
    return agent


def findings(*log, problem=OVEN):
    search = told(*log, problem=problem)._search
    return examine(search.domain, search.history)


def test_an_agent_rebuilt_from_its_log_goes_on_with_the_sequence_of_tasks():
    expected = PTBO(OVEN, seed=0).ask(16)[0]
    tasks, solutions = PTBO(OVEN, seed=0).ask()
    while len(tasks) < 16:
        task, solution = told(tasks, solutions, crust(solutions, tasks)).ask()
        tasks, solutions = np.vstack([tasks, task]), np.vstack([solutions, solution])
    assert len(np.unique(solutions, axis=0)) == 16
    np.testing.assert_allclose(tasks[9:], expected[9:])  # a few rows count as a warm start


def test_a_mistyped_result_is_named_and_left_out_also_after_loading():
    tasks, solutions, fitness = random_log(60)
    fitness[17] *= 100
    told(tasks, solutions, fitness).save("oven.ptme")
    agent = load_agent("oven.ptme")
    with pytest.warns(UserWarning, match=f"{fitness[17]:.6g} in row 17 .*heat="):
        assert crust(agent.solve(MASSES), MASSES).min() > 48
    assert agent.forecast(MASSES)[0] == pytest.approx(50, abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_suspects_are_counted_among_all_rows_and_a_repeat_clears_one(seed):
    tasks, solutions, fitness = random_log(70, seed)
    assert findings(tasks, solutions, fitness) == Findings([], 0.0, [])
    fitness[[3, 20, 41]] = -1e9, 400, 300
    assert sorted(findings(tasks, solutions, fitness).suspects) == [20, 41]
    tasks[41], solutions[41] = tasks[20], solutions[20]
    assert not findings(tasks, solutions, fitness).suspects


def test_drift_is_reported_and_widens_the_forecast_until_time_is_a_task():
    (tasks, solutions, fitness), wear = random_log(90), np.linspace(0, 1, 90)
    drifted = fitness - crust(solutions, tasks) + crust(solutions, tasks, wear)
    agent = told(tasks, solutions, drifted)
    with pytest.warns(UserWarning, match="drift.*time a task"):
        found = agent.solve(MASSES)
    mean, deviation = agent.forecast(MASSES)
    assert (np.abs(crust(found, MASSES, 1.0) - mean) < 2 * deviation).all()

    timed = Problem(None, OVEN.solution_bounds, {"mass": (0, 4), "wear": (0, 1)})
    agent = told(np.c_[tasks, wear], solutions, drifted, problem=timed)
    assert crust(agent.solve(np.c_[MASSES, np.ones(21)]), MASSES, 1.0).mean() > 48
    order = np.argsort(fitness)
    assert not findings(tasks[order], solutions[order], fitness[order]).drift


@pytest.mark.parametrize("free", [False, True], ids=["by the task", "by each other"])
def test_a_log_whose_settings_were_tied_keeps_its_rule_and_an_honest_forecast(free):
    rng = np.random.default_rng(0)
    tasks, dial = rng.uniform(0, 4, (2, 60, 1))
    dial = dial if free else 2 + 2 * np.sin(tasks - 2)
    solutions = np.hstack([260 - 30 * dial, 10 + 10 * dial])
    agent = told(tasks, solutions, crust(solutions, tasks) + rng.normal(0, 0.5, 60))
    with pytest.warns(UserWarning, match="never varied heat, minutes"):
        found = agent.solve(MASSES)
    assert found @ [1, 3] == pytest.approx(290, abs=3)
    mean, deviation = agent.forecast(MASSES)
    assert (np.abs(crust(found, MASSES) - mean) < 2 * deviation).mean() > 0.9


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_whole_numbers_are_repeated_only_where_there_is_noise(noise):
    rng = np.random.default_rng(3)
    table = np.add.outer(np.add.outer(*(np.arange(5) - [[1], [3]]) ** 2) / 4, [0, 1])
    table += 0.4 * rng.normal(size=table.shape)

    def cost(x, t):
        return table[int(x[0]), int(x[1]), int(t[0])] + noise * rng.normal()

    agent = PTBO(Problem(cost, [Integer(0, 4)] * 2, [Integer(0, 1)], minimize=True), seed=0)
    with warnings.catch_warnings(action="ignore"):
        record = agent.learn(56).evaluations
    distinct = len(np.unique(np.hstack([record.tasks, record.solutions]), axis=0))
    assert distinct < 40 if noise else distinct >= 48
    if not noise:
        best = [np.unravel_index(table[..., task].argmin(), (5, 5)) for task in (0, 1)]
        np.testing.assert_array_equal(agent.solve([[0], [1]]), best)


def test_all_that_was_handed_out_is_taken_back_past_the_limit(monkeypatch):
    for module in (limits, region):
        monkeypatch.setattr(module, "MAX_BUDGET", 40)
    agent = PTBO(OVEN, seed=0)
    for tasks, solutions in [agent.ask(30), agent.ask(30)]:
        agent.tell(tasks.round(1), solutions.round(), crust(solutions, tasks))
    assert len(agent.evaluations) == 60
    assert crust(agent.solve(MASSES), MASSES).mean() > 48


def test_a_stored_search_outlives_other_constants(monkeypatch):
    def outputs(x, t):
        crash = np.where(x[:, 1] > 55, -1e9, 0.0)
        return {"crust": crust(x, t) + crash, "loads": x / [290, 58]}

    options = {"objective": "crust", "constraints": {"loads": (None, 1)}, "vectorized": True}
    problem = Problem(outputs, OVEN.solution_bounds, OVEN.task_bounds, **options)
    agent = PTBO(problem, seed=0)
    tasks, solutions, _ = random_log(50)
    agent.tell(tasks, solutions, outputs(solutions, tasks))
    agent.ask()
    agent.save("oven.ptme")
    expected = agent.forecast(MASSES)
    monkeypatch.setattr(kernel, "_DIRECTIONS", 3)
    monkeypatch.setattr(fitting, "RECIPES", (None,))
    monkeypatch.setattr(fitting, "_LIMIT_PROCESSES", 1)
    monkeypatch.setattr(waves, "_MAX_WAVES", 0)
    np.testing.assert_array_equal(load_agent("oven.ptme").forecast(MASSES), expected)
    agent = load_agent("oven.ptme", problem).learn(25)
    assert np.median(agent.evaluations.fitness[-10:]) > 45
    monkeypatch.setattr(data, "_CLIFF_HEIGHT", 1e20)
    assert len(load_agent("oven.ptme", problem).learn(4).evaluations) == 54
