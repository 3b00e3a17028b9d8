"""The tasks on which every policy is tested."""

from functools import lru_cache
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import TESTS, Seeds
from ptme_gym.problem.problem import Problem

# Seeds of dealt test tasks start here, and those of training stay below.
FIRST_TEST_SEED = 2**31


@lru_cache(maxsize=8)
def spread_tasks(count: int, dim: int) -> Array:
    """The unit test tasks: Sobol points, shifted so that no agent's own points can be them."""
    from scipy.stats import qmc

    points = qmc.Sobol(dim, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points + np.sqrt(2.0) * np.sqrt(np.arange(1, dim + 1) + 0.25)) % 1.0


def try_random_solutions(evaluator: Evaluator[Problem], count: int) -> tuple[Array, Array, Array]:
    """Solutions, tasks and fitness of a fixed random sample on the first test tasks."""
    rng = np.random.default_rng(0)
    bounds = evaluator.problem.solution_bounds
    return try_on_test_tasks(
        evaluator, lambda tasks: bounds.from_unit(rng.random((len(tasks), bounds.dim))), count
    )


def try_on_test_tasks(
    evaluator: Evaluator[Problem], solve: Any, count: int
) -> tuple[Array, Array, Array]:
    """Solutions, tasks and fitness of ``solve`` on the first ``count`` test tasks."""
    problem = evaluator.problem
    batches: Any
    if not problem.deals_tasks:
        batches = [problem.task_bounds.from_unit(spread_tasks(count, problem.task_bounds.dim))]
    else:
        batches = (problem.deal_task(FIRST_TEST_SEED + index)[None] for index in range(count))
    rows = []
    for index, tasks in enumerate(batches):
        solutions = solve(tasks)
        rows.append((solutions, tasks, evaluator(solutions, tasks, Seeds(TESTS, index))))
    solutions, tasks, fitness = (np.concatenate(column) for column in zip(*rows, strict=True))
    return solutions, tasks, fitness
