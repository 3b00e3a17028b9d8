import numpy as np
import pytest

from ptme_gym import Problem, UsageError, load_agent
from ptme_gym.baselines.ccmaes import ContextualCMAES

TASKS = np.random.default_rng(0).random((200, 2))


def best(tasks):
    return 0.3 + tasks @ np.array([[0.4, -0.2, 0.1], [0.1, 0.3, -0.2]])


def ellipsoid(solutions, tasks):
    """A linear optimum, a 30-fold narrow direction, and tasks that differ in difficulty."""
    offset = solutions - best(tasks)
    return 50 * tasks[:, 0] ** 2 - (offset**2).sum(axis=1) - 300 * offset.sum(axis=1) ** 2


def problem(fitness=ellipsoid):
    return Problem(fitness, [(0, 1)] * 3, [(0, 1)] * 2, vectorized=True)


def test_it_finds_a_linear_optimum_through_the_tasks_own_trend():
    agent = ContextualCMAES(problem(), seed=0).learn(5_000)
    assert np.abs(agent.solve(TASKS) - best(TASKS)).max() < 0.01


def test_it_restarts_with_a_larger_population_and_keeps_the_best_run():
    agent = ContextualCMAES(problem(), seed=0, population=30)
    while not agent._search.diagnostics()["search/restarts"]:
        agent.learn(30)
    assert agent._search.batch_size() == 60
    assert np.abs(agent.learn(120).solve(TASKS) - best(TASKS)).max() < 0.01
    steady = ContextualCMAES(problem(), seed=0, population=30, restarts=False)
    assert not steady.learn(len(agent.evaluations))._search.diagnostics()["search/restarts"]


def test_it_finds_a_target_that_most_solutions_miss():
    def target(solutions, tasks):
        return np.maximum(0, 1 - np.linalg.norm(solutions - best(tasks), axis=1) / 0.2)

    agent = ContextualCMAES(problem(target), seed=0).learn(5_000)
    assert target(agent.solve(TASKS), TASKS).mean() > 0.95


def test_a_saved_agent_goes_on_exactly(same_evaluations):
    agent = ContextualCMAES(problem(), seed=1, population=20).learn(4_007)
    agent.save("agent.ptme")
    same_evaluations(load_agent("agent.ptme", problem()).learn(500), agent.learn(500))


@pytest.mark.parametrize("setting", [{"population": 3}, {"sigma": 0}, {"restarts": "no"}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(UsageError, match=next(iter(setting))):
        ContextualCMAES(problem(), **setting)
