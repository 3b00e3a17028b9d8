"""Auto without limits: sharing with PT-BO, cliffs, the handover and challenges."""

import numpy as np
import pytest

from ptme_gym import Problem, load_agent
from ptme_gym.agents.auto import Auto, search, shared
from ptme_gym.agents.ptbo import PTBO, limits
from ptme_gym.agents.ptes import safeguard
from ptme_gym.policy.network import Network

TASKS = np.linspace(0, 1, 201)[:, None]
SIDES = {"x": (0, 2), "y": (0, 2)}
pytestmark = pytest.mark.usefixtures("quick_fits")


def test_without_limits_it_is_ptbo_and_then_keeps_that_policy(monkeypatch):
    monkeypatch.setattr(limits, "BEST_BUDGET", 24)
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


def test_where_no_bowl_fits_both_searches_propose_and_the_policy_jumps(tmp_path, monkeypatch):
    monkeypatch.setattr(shared, "_ALONE", 40)
    whole, part = Auto(BASINS, seed=0).learn(120), Auto(BASINS, seed=0).learn(75)
    alone = PTBO(BASINS, seed=0).learn(120).evaluations.solutions
    np.testing.assert_array_equal(whole.evaluations.solutions[:40], alone[:40])
    assert not np.array_equal(whole.evaluations.solutions, alone)
    tasks = np.linspace(0, 1, 2_001)[:, None]
    assert two_basins(whole.solve(tasks), tasks).min() > 0.4

    part.solve(TASKS)
    part.save(tmp_path / "agent.npz")
    resumed = load_agent(tmp_path / "agent.npz", BASINS).learn(45)
    np.testing.assert_array_equal(resumed.evaluations.solutions, whole.evaluations.solutions)


def test_where_the_bowl_fits_ptbo_stays_alone(monkeypatch):
    monkeypatch.setattr(shared, "_ALONE", 40)
    bowl = Problem(lambda x, t: -((x - t) ** 2).sum(), SIDES, {"t": (0, 1)})
    ours, alone = Auto(bowl, seed=0).learn(60), PTBO(bowl, seed=0).learn(60)
    np.testing.assert_array_equal(ours.solve(TASKS), alone.solve(TASKS))


def handed_over(monkeypatch, inherited):
    """An agent just before its first challenge, whose policy is a constant."""
    monkeypatch.setattr(shared, "_ALONE", 40)
    monkeypatch.setattr(limits, "BEST_BUDGET", 80)
    monkeypatch.setattr(safeguard, "_SHARE", 0.0)  # PT-ES itself gets no chance to win
    monkeypatch.setattr(safeguard, "_LEAST_SHARE", 0.0)
    monkeypatch.setattr(shared.SharedSearch, "policy", lambda _: constant(inherited))
    agent = Auto(BASINS, seed=0).learn(160)
    np.testing.assert_allclose(agent.solve(TASKS), inherited)
    return agent


def constant(value):
    return Network([np.zeros((1, 1))], [np.array([value])], "tanh")


def test_the_models_challenge_the_policy_after_the_handover_and_resume(tmp_path, monkeypatch):
    agent = handed_over(monkeypatch, 0.2).learn(100)
    np.testing.assert_allclose(agent.solve(TASKS), 0.2)
    agent.save(tmp_path / "agent.npz")
    resumed = load_agent(tmp_path / "agent.npz", BASINS).learn(140)
    np.testing.assert_array_equal(
        resumed.evaluations.solutions, agent.learn(140).evaluations.solutions
    )
    assert two_basins(resumed.solve(TASKS), TASKS).min() > 0.4


def test_a_challenger_that_does_worse_in_real_evaluations_is_not_taken(monkeypatch):
    agent = handed_over(monkeypatch, 0.2)
    monkeypatch.setattr(search.OutputSearch, "policy", lambda _: constant(0.5))
    assert np.isclose(agent.learn(240).evaluations.solutions[160:], 0.5).sum() >= 96
    np.testing.assert_allclose(agent.solve(TASKS), 0.2)


def test_an_interrupt_while_the_challenger_is_made_leaves_the_challenge_due(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    agent = handed_over(monkeypatch, 0.2)
    with monkeypatch.context() as patch:
        patch.setattr(search.OutputSearch, "policy", interrupt)
        with pytest.raises(KeyboardInterrupt):
            agent.learn(240)
    assert two_basins(agent.learn(200).solve(TASKS), TASKS).min() > 0.4


def test_a_challenge_is_settled_by_results_that_come_shuffled_and_incomplete(monkeypatch):
    agent = handed_over(monkeypatch, 0.2)
    tasks, solutions = agent.ask(200)
    for rows in np.split(np.random.default_rng(0).permutation(200)[:190], 10):
        agent.tell(tasks[rows], solutions[rows], two_basins(solutions[rows], tasks[rows]))
    assert two_basins(agent.solve(TASKS), TASKS).min() > 0.4


def test_a_policy_that_both_models_expect_less_of_is_not_taken(monkeypatch):
    monkeypatch.setattr(shared, "_ALONE", 40)
    agent = Auto(BASINS, seed=0).learn(80)
    monkeypatch.setattr(search.OutputSearch, "policy", lambda _: lambda tasks: 0 * tasks + 0.5)
    assert two_basins(agent.solve(TASKS), TASKS).mean() > 0.7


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


def test_a_run_resumes_exactly_before_and_after_it_finds_a_cliff(tmp_path):
    whole = Auto(CLIFF, seed=1).learn(190).evaluations.solutions
    assert not np.array_equal(whole[:171], PTBO(CLIFF, seed=1).learn(171).evaluations.solutions)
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
def test_other_shapes_are_not_taken_for_a_cliff_that_bars_the_optimum(cost):
    shape = Problem(lambda x, t: cost(x[0], t[0]), [(0, 1)], [(0, 1)], minimize=True)
    best = cost(np.linspace(0, 1, 201), TASKS).min(axis=1, keepdims=True)
    assert np.mean(cost(Auto(shape, seed=0).learn(80).solve(TASKS), TASKS) - best) < 0.03


def test_ptes_begins_afresh_and_replaces_the_policy_only_with_a_better_one(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BEST_BUDGET", 6)
    bowl = Problem(lambda x, t: -((x - t) ** 2).sum(), SIDES, {"t": (0, 1)})
    first = Auto(bowl, seed=0).learn(6).solve(TASKS)
    whole, part = Auto(bowl, seed=0).learn(600), Auto(bowl, seed=0).learn(9)
    np.testing.assert_array_equal(part.solve(TASKS), first)
    assert np.abs(whole.solve(TASKS) - TASKS).mean() < np.abs(first - TASKS).mean() / 2
    part.learn(91).save(tmp_path / "agent.npz")
    resumed = load_agent(tmp_path / "agent.npz", bowl).learn(500)
    np.testing.assert_array_equal(resumed.evaluations.solutions, whole.evaluations.solutions)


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


def test_the_walls_of_a_bowl_are_no_cliff():
    bowl = Problem(lambda x, t: (x[0] - t[0]) ** 2, [(0, 1)], [(0, 1)], minimize=True)
    ours, theirs = (kind(bowl, seed=1).learn(60).evaluations.solutions for kind in (Auto, PTBO))
    np.testing.assert_array_equal(ours, theirs)
