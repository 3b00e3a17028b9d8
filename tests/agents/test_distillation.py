import numpy as np
import pytest

from ptme_gym import Integer, Problem, evaluate, make_agent
from ptme_gym.agents.distillation import distill, select_elites
from ptme_gym.agents.smoothing import smooth
from ptme_gym.policy.fitting import fit_policy


def wave(tasks):
    return 0.5 + 0.3 * np.sin(4 * tasks[:, :1] + 3 * tasks[:, 1:])


@pytest.mark.parametrize(
    ("agent", "budget", "score"),
    [("random", 30_000, 0.88), ("cmaes", 30_000, 0.79), ("ptme", 3_000, 0.81)],
)
def test_the_default_is_as_good_on_archery_as_a_resolution_chosen_afterwards(agent, budget, score):
    learnt = make_agent(agent, "PTMEArchery-v0", seed=0).learn(budget)
    assert evaluate(learnt).inference_score >= score


def test_a_given_resolution_fits_the_elites_of_that_archive_and_nothing_else():
    rng = np.random.default_rng(0)
    tasks, solutions, fitness = rng.random((500, 2)), rng.random((500, 1)), rng.random(500)
    rows = select_elites(tasks, fitness, 20)
    plain = fit_policy(tasks[rows], solutions[rows], seed=3, steps=400, learning_rate=4e-3)
    policy = distill(tasks, solutions, fitness, seed=3, n_cells=20)
    np.testing.assert_array_equal(policy(tasks), plain(tasks))


def test_only_the_order_of_the_fitness_counts():
    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((300, 2)), rng.random((300, 1))
    fitness = -np.abs(solutions - wave(tasks))[:, 0]
    plain, warped = (distill(tasks, solutions, f, seed=0) for f in (fitness, 1e-12 * fitness**3))
    np.testing.assert_array_equal(plain(tasks), warped(tasks))


@pytest.mark.parametrize(("count", "noise", "error"), [(80, 0, 0.002), (1_500, 0.1, 0.012)])
def test_smoothing_follows_exact_examples_and_averages_noisy_ones(count, noise, error):
    rng = np.random.default_rng(0)
    tasks, unseen = rng.random((count, 2)), rng.random((500, 2))
    solutions = wave(tasks) + rng.normal(0, noise, (count, 1))
    smoother = smooth(tasks, solutions, np.ones(count), rng)
    assert np.abs(smoother(unseen) - wave(unseen)).mean() < error


@pytest.mark.parametrize("count", [1, 2, 50])
def test_evaluations_of_one_task_give_its_best_solution_everywhere(count):
    tasks, solutions = np.full((count, 3), 0.2), np.linspace(0.1, 0.9, count)[:, None]
    policy = distill(tasks, solutions, solutions[:, 0], seed=0)
    np.testing.assert_allclose(policy(np.eye(3)), solutions.max(), atol=1e-6)


@pytest.mark.parametrize("best", [[1.0, 4, 9], [1.0, 8, 2, 9, 3, 3, 7]])
def test_exact_elites_on_a_few_tasks_are_not_blurred(best):
    def fitness(solutions, tasks):
        return -abs(solutions[:, 0] - np.take(best, tasks[:, 0].astype(int)))

    problem = Problem(fitness, [(0, 10)], [Integer(0, len(best) - 1)], vectorized=True)
    solutions = make_agent("random", problem, seed=0).learn(1_500).solve(np.c_[: len(best)])
    np.testing.assert_allclose(solutions[:, 0], best, atol=0.1)
