"""PT-BO on the records that a rig gives over weeks: rebuilt, mistyped, drifting and stored."""

import numpy as np
import pytest

from ptme_gym import PTBO, Problem, load_agent
from ptme_gym.agents.ptbo import kernel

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


def test_an_agent_rebuilt_from_its_log_goes_on_with_the_sequence_of_tasks():
    expected = PTBO(OVEN, seed=0).ask(16)[0]
    tasks, solutions = PTBO(OVEN, seed=0).ask()
    while len(tasks) < 16:
        task, solution = told(tasks, solutions, crust(solutions, tasks)).ask()
        tasks, solutions = np.vstack([tasks, task]), np.vstack([solutions, solution])
    assert len(np.unique(solutions, axis=0)) == 16
    np.testing.assert_allclose(tasks[9:], expected[9:])  # a few rows count as a warm start


@pytest.mark.parametrize("free", [False, True], ids=["by the task", "by each other"])
@pytest.mark.usefixtures("brief_training")
def test_a_log_whose_settings_were_tied_keeps_its_rule_and_an_honest_forecast(free):
    rng = np.random.default_rng(0)
    tasks, dial = rng.uniform(0, 4, (2, 60, 1))
    dial = dial if free else 2 + 2 * np.sin(tasks - 2)
    solutions = np.hstack([260 - 30 * dial, 10 + 10 * dial])
    agent = told(tasks, solutions, crust(solutions, tasks) + rng.normal(0, 0.5, 60))
    found = agent.solve(MASSES)
    assert found @ [1, 3] == pytest.approx(290, abs=3)
    mean, deviation = agent.forecast(MASSES)
    assert (np.abs(crust(found, MASSES) - mean) < 2 * deviation).mean() > 0.9


@pytest.mark.parametrize("rows", [[17], [20, 41]])
@pytest.mark.usefixtures("brief_training")
def test_mistyped_results_are_named_and_left_out_also_after_loading(rows):
    tasks, solutions, fitness = random_log(70)
    fitness[rows] = 400
    told(tasks, solutions, fitness).save("oven.ptme")
    agent = load_agent("oven.ptme")
    with pytest.warns(UserWarning, match=r"400 \(id .*mass=.*heat=") as caught:
        assert crust(agent.solve(MASSES), MASSES).min() > 48
    assert len(caught) == len(rows)
    assert all(one in str([w.message for w in caught]) for one in agent.evaluations.ids[rows])
    assert agent.forecast(MASSES)[0] == pytest.approx(50, abs=3)


@pytest.mark.usefixtures("quick_fits")
def test_a_glitch_of_the_fitness_function_is_left_out_without_a_word_of_typing():
    calls = iter(range(60))
    glitchy = Problem(
        lambda x, t: 400 if next(calls) == 17 else crust(x[None], t[None])[0],
        OVEN.solution_bounds,
        OVEN.task_bounds,
    )
    assert crust(PTBO(glitchy, seed=0).learn(60).solve(MASSES), MASSES).min() > 48


@pytest.mark.usefixtures("brief_training")
def test_after_drift_the_policy_and_the_forecast_are_for_now():
    (tasks, solutions, fitness), wear = random_log(90), np.linspace(0, 1, 90)
    agent = told(
        tasks, solutions, fitness - crust(solutions, tasks) + crust(solutions, tasks, wear)
    )
    now, (mean, deviation) = crust(agent.solve(MASSES), MASSES, 1.0), agent.forecast(MASSES)
    assert now.mean() > 48  # the policy for the middle of the record gets 43
    assert (np.abs(now - mean) < 2 * deviation).mean() > 0.9


@pytest.mark.parametrize("by", [0, 2], ids=["task", "result"])
@pytest.mark.usefixtures("brief_training")
def test_a_sorted_log_is_not_taken_for_drift(by):
    log = random_log(90)
    order = np.argsort(log[by].ravel())
    assert crust(told(*(one[order] for one in log)).solve(MASSES), MASSES).min() > 48


@pytest.mark.usefixtures("brief_training")
def test_each_plate_may_have_an_offset():
    rng, agent = np.random.default_rng(0), PTBO(OVEN, seed=0)
    for _ in range(6):
        tasks, solutions = agent.ask(16)
        noise = 15 * rng.normal() + 0.2 * rng.normal(size=16)
        agent.tell(tasks, solutions, crust(solutions, tasks) + noise)
    assert crust(agent.solve(MASSES), MASSES).mean() > 49.5


@pytest.mark.usefixtures("brief_training")
def test_a_mix_stays_within_the_ratios_of_its_log():
    rng = np.random.default_rng(0)
    flour, tasks = rng.uniform(100, 500, 150), rng.uniform(0, 4, (150, 1))
    water = flour * rng.uniform(0.4, 0.7, 150)
    dough = Problem(None, {"flour": (100, 500), "water": (40, 350)}, {"mass": (0, 4)})
    firmness = flour / water + flour / 500 + rng.normal(0, 0.02, 150)
    found = told(tasks, np.c_[flour, water], firmness, problem=dough).solve(MASSES)
    assert found[:, 1] / found[:, 0] == pytest.approx(0.41, abs=0.03)


@pytest.mark.usefixtures("brief_training")
def test_a_stored_search_outlives_a_kernel_of_another_form(monkeypatch):
    agent = told(*random_log(50))
    agent.ask()
    agent.save("oven.ptme")
    monkeypatch.setitem(kernel._PRIORS, "spare", kernel.Prior(0, 1, 1, -1, 1))
    loaded = load_agent("oven.ptme")
    np.testing.assert_array_equal(loaded.solve(MASSES), agent.solve(MASSES))
    tasks, solutions = loaded.ask(8)
    assert np.median(crust(solutions, tasks)) > 35
