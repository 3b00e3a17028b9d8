"""Auto without limits: jumps, cliffs and the handover."""

import numpy as np
import pytest

from ptme_gym import Levels, Problem, load_agent
from ptme_gym.agents.auto import Auto, handover
from ptme_gym.agents.ptbo import PTBO, search

TASKS = np.linspace(0, 1, 201)[:, None]
SIDES = {"x": (0, 2), "y": (0, 2)}


@pytest.mark.usefixtures("quick_fits", "brief_training")
def test_without_limits_it_is_ptbo_and_then_keeps_that_policy(monkeypatch):
    monkeypatch.setattr(handover, "_MOST_MODELLED", 24)
    bowl = Problem(lambda x, t: -((x - t) ** 2).sum(), SIDES, {"t": (0, 1)})
    agent, before = Auto(bowl, seed=0).learn(24), PTBO(bowl, seed=0).learn(24).solve(TASKS)
    late = agent.ask(1)
    np.testing.assert_array_equal(agent.solve(TASKS), before)
    agent.learn(8).tell(*late, [-5.0])
    np.testing.assert_array_equal(agent.solve(TASKS), before)
    assert np.isfinite(agent.forecast(TASKS)).all()


def two_basins(solutions, tasks):
    """The best x jumps from 0.2 to 0.8 at t = 0.5. Between the two lies a hill."""
    x, t = solutions[:, 0], tasks[:, 0]
    return t * np.exp(-50 * (x - 0.8) ** 2) + (1 - t) * np.exp(-50 * (x - 0.2) ** 2)


BASINS = Problem(two_basins, {"x": (0, 1)}, {"t": (0, 1)}, vectorized=True)


def test_the_policy_jumps_between_basins():
    tasks = np.linspace(0, 1, 2_001)[:, None]
    assert two_basins(Auto(BASINS, seed=0).learn(120).solve(tasks), tasks).min() > 0.4


def test_the_best_angle_wraps_without_a_sweep_through_the_worst():
    def gain(x, t):
        return np.cos(2 * np.pi * (x[:, 0] - t[:, 0] - 0.4))

    agent = Auto(Problem(gain, [(0, 1)], [(0, 1)], vectorized=True), seed=0).learn(100)
    assert gain(agent.solve(TASKS), TASKS).min() > 0.7


def cliff(solutions, tasks):
    """The cost falls with x, and jumps up past an edge that moves with the task."""
    x, t = solutions[:, 0], tasks[:, 0]
    return np.sin(3 * t) - x + 0.2 * x**2 + (x > 0.3 + 0.4 * t**2)


CLIFF = Problem(cliff, {"x": (0, 1)}, {"t": (0, 1)}, vectorized=True, minimize=True)


def test_the_policy_keeps_just_short_of_a_cliff_that_no_limit_states():
    agent = Auto(CLIFF, seed=1).learn(220)
    short = 0.3 + 0.4 * TASKS**2 - agent.solve(TASKS)
    assert (short < 0).mean() < 0.05
    assert np.median(short) < 0.02
    assert (agent.chance_feasible(TASKS) > 0.99).all()  # a fall is no failure


@pytest.mark.usefixtures("quick_fits", "brief_training")
def test_a_run_resumes_exactly_before_and_after_it_finds_a_cliff(tmp_path):
    whole = Auto(CLIFF, seed=1).learn(190).evaluations.solutions
    resumed = Auto(CLIFF, seed=1)
    for stop in (13, 171):
        resumed.learn(stop - len(resumed.evaluations)).save(tmp_path / "agent.npz")
        resumed = load_agent(tmp_path / "agent.npz", CLIFF)
    np.testing.assert_array_equal(resumed.learn(19).evaluations.solutions, whole)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, t: (x - t) ** 2 + 100 * np.exp(3 * t),  # a steep level
        lambda x, t: np.maximum(0.6 - 2 * x, 0) + (x - 0.8) ** 2 + t,  # the optimum is past a kink
        lambda x, t: np.round(4 * np.abs(x - t)),
    ],
)
@pytest.mark.usefixtures("quick_fits")
def test_other_shapes_are_not_taken_for_a_cliff_that_bars_the_optimum(cost):
    shape = Problem(lambda x, t: cost(x[0], t[0]), [(0, 1)], [(0, 1)], minimize=True)
    best = cost(np.linspace(0, 1, 201), TASKS).min(axis=1, keepdims=True)
    assert np.mean(cost(Auto(shape, seed=0).learn(80).solve(TASKS), TASKS) - best) < 0.03


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [2.0**-800, 2.0**800])
def test_the_search_for_a_cliff_does_not_depend_on_the_unit(unit):
    def tried(scale):
        box = CLIFF.solution_bounds, CLIFF.task_bounds
        scaled = Problem(lambda x, t: scale * cliff(x, t), *box, vectorized=True, minimize=True)
        agent = Auto(scaled, seed=0)
        tasks, solutions = np.random.default_rng(0).random((2, 80, 1))
        agent.tell(tasks, solutions, scaled.fitness(solutions, tasks))
        return agent.ask(4)[1]

    np.testing.assert_allclose(tried(unit), tried(1.0), atol=1e-6)


BOWL = Problem(lambda x, t: -((x - t) ** 2).sum(), SIDES, {"t": (0, 1)})


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.usefixtures("quick_fits")
def test_ptes_replaces_the_policy_only_with_a_better_one(is_rough, tmp_path, monkeypatch):
    monkeypatch.setattr(handover, "_MOST_MODELLED", 12)
    after_12 = property(lambda self: is_rough and len(self.history) >= 12)
    monkeypatch.setattr(search.PTBOSearch, "is_rough", after_12)
    first = Auto(BOWL, seed=0).learn(12).solve(TASKS)
    whole, part = Auto(BOWL, seed=0).learn(1_000), Auto(BOWL, seed=0).learn(15)
    np.testing.assert_array_equal(part.solve(TASKS), first)
    assert np.abs(whole.solve(TASKS) - TASKS).mean() < np.abs(first - TASKS).mean() / 2
    part.learn(85).save(tmp_path / "agent.npz")
    resumed = load_agent(tmp_path / "agent.npz", BOWL).learn(900)
    np.testing.assert_array_equal(resumed.evaluations.solutions, whole.evaluations.solutions)


@pytest.mark.parametrize("is_noise", [False, True])
@pytest.mark.usefixtures("quick_fits")
def test_a_poor_fit_hands_over_at_the_best_evaluation_unless_it_is_noise(is_noise, monkeypatch):
    def fitness(x, t):
        return rng.normal() if is_noise else np.sin(1e4 * (x.sum() + t[0]))

    monkeypatch.setattr(search, "_JUDGED", range(30, 100))
    rng = np.random.default_rng(0)
    agent = Auto(Problem(fitness, [(0, 1)] * 4, [(0, 1)]), seed=0).learn(30)
    while len(agent.evaluations) < 60 and "search/experts" not in agent._search.diagnostics():
        best = agent.evaluations.solutions[[agent.evaluations.fitness.argmax()]]
        agent.learn(1)
    assert ("search/experts" in agent._search.diagnostics()) != is_noise
    if not is_noise:
        np.testing.assert_allclose(agent._search._ptes.answers(TASKS[:1]), best, atol=1e-6)


def test_a_log_that_is_told_row_by_row_is_no_reason_to_hand_over(monkeypatch):
    monkeypatch.setattr(handover, "_MOST_WAITS", 10)
    agent = Auto(Problem(None, [(0, 1)], [(0, 1)]), seed=0)
    for t, x in np.random.default_rng(0).random((30, 2)):
        agent.tell([t], [x], -((x - t) ** 2))
    tasks, solutions = agent.ask(16)
    assert np.median(np.abs(solutions - tasks)) < 0.1
    assert "search/unexplained" in agent._search.diagnostics()


@pytest.mark.usefixtures("quick_fits")
def test_rows_that_are_told_after_the_handover_count(monkeypatch):
    def log(low, high, best):
        t, x = rng.uniform(low, high, (80, 1)), rng.random((80, 1))
        return t, x, -((x - best) ** 2)[:, 0]

    monkeypatch.setattr(handover, "_MOST_MODELLED", 20)
    rng, agent = np.random.default_rng(0), Auto(Problem(None, [(0, 1)], [(0, 1)]), seed=0)
    for _ in range(8):
        tasks, solutions = agent.ask(tasks=rng.uniform(0, 0.4, (5, 1)))
        agent.tell(tasks, solutions, -((solutions - 0.2) ** 2)[:, 0])
    assert "search/unexplained" not in agent._search.diagnostics()
    agent.tell(*log(0.6, 1, 0.8))
    np.testing.assert_allclose(agent.solve([[0.2], [0.8]]), [[0.2], [0.8]], atol=0.05)


def test_a_few_tasks_are_answered_exactly_after_the_handover_too(monkeypatch):
    monkeypatch.setattr(handover, "_MOST_MODELLED", 20)
    few = Problem(lambda x, t: -((x[0] - t[0] ** 2) ** 2), [(0, 1)], [Levels(0.2, 0.5, 0.9)])
    tasks = np.array([[0.2], [0.5], [0.9]])
    np.testing.assert_allclose(Auto(few, seed=0).learn(80).solve(tasks), tasks**2, atol=2e-3)


@pytest.mark.usefixtures("quick_fits")
def test_with_many_values_the_policy_does_not_run_off_to_where_the_models_err():
    agent = Auto("PTMERosenbrock-v0", seed=100).learn(300)
    tasks = 1 + TASKS
    costs = agent.problem.fitness(agent.solve(tasks), tasks)
    assert costs.max() < np.median(agent.evaluations.fitness[-50:])
