"""A known solution as every agent's head start."""

import numpy as np
import pytest

from ptme_gym import PTME, Problem, UsageError, load_agent, make_agent, train

BEST = np.array([0.8, 0.2, 0.7, 0.9, 0.3, 0.15])


def wavy(tasks):
    return 0.5 + 0.4 * np.sin(7 * tasks + np.arange(6))


def needle(best, **options):
    def fitness(x, t):
        return np.maximum(0, 1 - np.linalg.norm(x - best(t), axis=1) / 0.15)

    return Problem(fitness, [(0, 1)] * 6, [(0, 1)], vectorized=True, n_test_tasks=50, **options)


@pytest.mark.parametrize("name", ["ptes", "ptme", "mtme", "cmaes", "ccmaes", "ppo", "sac"])
@pytest.mark.parametrize("kind", ["solution", "function"])
def test_the_search_and_the_policy_begin_at_the_start(name, kind):
    best = wavy if kind == "function" else lambda tasks: BEST
    start = (lambda tasks: wavy(tasks) + 0.02) if kind == "function" else BEST + 0.02
    problem = needle(best, start=start, start_spread=0.02)
    agent = make_agent(name, problem, seed=0).learn(600)
    assert (agent.evaluations.fitness > 0).mean() > 0.4
    tasks = np.linspace(0, 1, 20)[:, None]
    assert name in ("cmaes", "sac") or (problem.fitness(agent.solve(tasks), tasks) > 0).mean() > 0.8


def test_random_stays_random(same_evaluations):
    plain, started = (needle(wavy, **start) for start in ({}, {"start": wavy}))
    same_evaluations(*(make_agent("random", one, seed=0).learn(50) for one in (plain, started)))


def test_another_agent_s_policy_is_a_start(line):
    teacher = PTME(line(), seed=0).learn(1_000)
    tasks, solutions = PTME(line(start=teacher.solve, start_spread=1e-4), seed=1).ask(20)
    np.testing.assert_allclose(solutions, teacher.solve(tasks), atol=0.01)


def test_an_agent_file_keeps_the_start():
    agent = PTME(needle(wavy, start=wavy, start_spread=0.001), seed=0)
    agent.save("agent.ptme")
    expected = agent.ask(20)[1]
    same = needle(wavy, start=wavy, start_spread=0.001)
    np.testing.assert_array_equal(load_agent("agent.ptme", same).ask(20)[1], expected)
    np.testing.assert_allclose(load_agent("agent.ptme").ask(20)[1], expected, atol=0.01)
    with pytest.warns(UserWarning, match="another start"):
        other = load_agent("agent.ptme", needle(wavy, start=BEST))
    np.testing.assert_allclose(other.ask(20)[1], expected, atol=0.01)


@pytest.mark.usefixtures("brief_training", "no_pictures")
def test_a_folder_refuses_another_start(line):
    train(line(start={"x": 3}, n_test_tasks=0), "ptme", budget=10, out="run", quiet=True)
    with pytest.raises(UsageError, match=r"start is \[3.0\] there and \[4.0\] here"):
        train(line(start=[4], n_test_tasks=0), "ptme", budget=10, out="run", quiet=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [11]}, "start .* x .* out of bounds"),
        ({"start": [1, 2]}, r"start .* shape \(2,\).* x"),
        ({"start": {"y": 1}}, "start .* has x, got y"),
        ({"start": lambda tasks: 5 * tasks}, "start .* x .* out of bounds"),
        ({"start": lambda tasks: tasks[:1]}, "start returned 1 solutions"),
        ({"start": lambda task: [float(task)]}, "start raised .* batch of tasks"),
        ({"start": [1], "start_spread": 0}, "start_spread"),
    ],
)
def test_a_bad_start_is_refused(options, message, line):
    with pytest.raises(UsageError, match=message):
        line(**options)
