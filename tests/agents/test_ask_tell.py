import numpy as np
import pytest

from ptme_gym import PTME, UsageError, load_agent, make_agent

SEARCHERS = ["ptme", "ptes", "ccmaes", "mtme", "cmaes", "random"]


@pytest.mark.parametrize("name", SEARCHERS)
def test_any_batch_size_any_order_missing_results_and_a_file_between(name, line, same_evaluations):
    problem, rng = line(), np.random.default_rng(0)
    agent, reloaded = make_agent(name, problem, seed=0), make_agent(name, problem, seed=0)
    told = 0
    for size in (1, 7, 300, 64, 2):
        tasks, solutions = agent.ask(size)
        np.testing.assert_array_equal(reloaded.ask(size)[1], solutions)
        assert tasks.shape == solutions.shape == (size, 1)
        if size in (1, 64):
            reloaded.save("between.ptme")
            reloaded = load_agent("between.ptme")
        for rows in np.array_split(rng.permutation(size)[: size - size // 10], 2):
            for one in (agent, reloaded):
                one.tell(
                    tasks[rows], solutions[rows], problem.fitness(solutions[rows], tasks[rows])
                )
            told += len(rows)
    assert len(agent.evaluations) == told
    same_evaluations(agent.learn(50), load_agent_on(reloaded, problem).learn(50))


def load_agent_on(agent, problem):
    agent.save("again.ptme")
    return load_agent("again.ptme", problem)


def test_a_warm_start_guides_the_next_proposals(line):
    agent, tasks = PTME(line(), seed=0, n_cells=20), np.linspace(1, 4, 100)[:, None]
    agent.tell(tasks, 2 * tasks, np.zeros(100))
    tasks, solutions = agent.ask(200)
    assert np.median(np.abs(solutions - 2 * tasks)) < 0.4


@pytest.mark.parametrize(
    ("tasks", "solutions", "fitness", "message"),
    [
        ([[2], [3]], [[1], [1]], [0], "one of each"),
        ([[2], [9]], [[1], [1]], [0, 0], "t of the task in row 1 is 9, out of bounds"),
        ([[2], [3]], [[1], [11]], [0, 0], "x of the solution"),
        ([[2], [3]], [[1], [1]], [0, np.nan], "row 1 is NaN"),
    ],
)
def test_a_refused_tell_changes_nothing(tasks, solutions, fitness, message, line):
    agent = PTME(line(), seed=0)
    with pytest.raises(UsageError, match=message):
        agent.tell(tasks, solutions, fitness)
    assert len(agent.evaluations) == 0
    np.testing.assert_array_equal(agent.ask(5), PTME(line(), seed=0).ask(5))
