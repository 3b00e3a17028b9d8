import pickle

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import UsageError
from ptme_gym.envs.suite import Jump, Noisy, Rugged, Sparse, Valley, Wide

EXACT = [Sparse, Jump, Rugged, Valley, Wide]
ALL = [*EXACT, Noisy]


def sample(problem, n=2_000):
    rng = np.random.default_rng(0)
    return rng.random((n, len(problem.solution_bounds))), rng.random((n, len(problem.task_bounds)))


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("instance", [0, 1, 123])
def test_the_optimum_scores_1_and_nothing_beats_it(kind, instance):
    problem = kind(instance)
    solutions, tasks = sample(problem)
    best = problem.optimum(tasks)
    assert best.min() >= 0 and best.max() <= 1
    np.testing.assert_allclose(problem.fitness(best, tasks), 1.0)
    for others in (solutions, best + 0.02 * (solutions - 0.5)):
        fitness = problem.fitness(others, tasks)
        assert fitness.min() >= 0 and fitness.max() < 1


@pytest.mark.parametrize("kind", ALL)
def test_fitness_is_a_pure_function_whatever_the_batch(kind):
    problem = kind()
    solutions, tasks = sample(problem, 100)
    copy = pickle.loads(pickle.dumps(problem))
    singly = [copy.fitness(solution, task) for solution, task in zip(solutions, tasks, strict=True)]
    np.testing.assert_array_equal(problem.fitness(solutions, tasks), singly)


@pytest.mark.parametrize("kind", ALL)
def test_gymnasium_makes_any_instance(kind):
    made = gym.make(f"PTME{kind.__name__}-v0", instance=7).unwrapped.problem
    _, tasks = sample(made, 50)
    np.testing.assert_array_equal(made.optimum(tasks), kind(7).optimum(tasks))
    assert np.abs(made.optimum(tasks) - kind(0).optimum(tasks)).max() > 0.1
    np.testing.assert_array_equal(made.optimum(tasks[0]), made.optimum(tasks)[0])


def test_bad_input_is_refused():
    with pytest.raises(UsageError, match="instance"):
        Jump(-1)
    with pytest.raises(UsageError):
        Jump().optimum([0.5, 0.5, 0.5])


def test_sparse_is_rarely_hit_and_never_from_the_middle():
    problem = Sparse()
    solutions, tasks = sample(problem, 50_000)
    assert 0 < (problem.fitness(solutions, tasks) > 0).mean() < 0.01
    assert not problem.fitness(np.full_like(solutions, 0.5), tasks).any()


def test_jump_has_three_basins_and_each_is_a_trap_elsewhere():
    problem = Jump()
    _, tasks = sample(problem)
    best = problem.optimum(tasks)
    corners, counts = np.unique(best > 0.5, axis=0, return_counts=True)
    assert len(corners) == 3 and counts.min() > 0.15 * len(tasks)
    for path in problem._paths:
        assert 0.6 < problem.fitness(path(tasks), tasks).mean() < 0.85


def test_rugged_has_many_peaks_along_a_line():
    problem = Rugged()
    task, offsets = np.array([0.5, 0.5]), np.linspace(-0.3, 0.3, 601)
    line = problem.optimum(task) + np.outer(offsets, problem._axes[:, 0] * 0.2)
    fitness = problem.fitness(line, np.tile(task, (len(line), 1)))
    assert ((fitness[1:-1] > fitness[:-2]) & (fitness[1:-1] > fitness[2:])).sum() >= 3


def test_noisy_has_normal_noise_that_the_last_bit_redraws():
    problem = Noisy()
    _, tasks = sample(problem, 20_000)
    best = problem.optimum(tasks)
    noise = problem.fitness(best, tasks) - 1
    other = problem.fitness(np.nextafter(best, 0.5), tasks) - 1
    assert abs(noise.mean()) < 0.003 and noise.std() == pytest.approx(0.1, rel=0.02)
    assert (np.abs(noise) < 0.1).mean() == pytest.approx(0.683, abs=0.01)
    assert abs(np.corrcoef(noise, other)[0, 1]) < 0.03


def test_the_valley_is_narrow_along_every_axis_but_not_along_its_floor():
    problem = Valley()
    task = np.array([0.5, 0.5])
    best, floor = problem.optimum(task), problem._axes[:, 0] * 0.6
    assert problem.fitness(best + 0.1 * floor, task) > 0.95
    assert problem.fitness(best + 0.1 * np.eye(8), np.tile(task, (8, 1))).max() < 0.6
