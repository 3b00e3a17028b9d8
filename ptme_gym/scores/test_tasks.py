"""Try solutions on the tasks on which every policy is tested."""

from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import TESTS, Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem

# Seeds of dealt test tasks start here, and those of training stay below.
FIRST_TEST_SEED = 2**31


def try_random_solutions(evaluator: Evaluator[Problem], count: int) -> tuple[Array, Array, Array]:
    """Solutions, tasks and fitness of a fixed random sample on the first test tasks."""
    rng = np.random.default_rng(0)
    bounds = evaluator.problem.solution_bounds
    solutions, tasks, results = try_on_test_tasks(
        evaluator, lambda tasks: bounds.from_unit(rng.random((len(tasks), bounds.dim))), count
    )
    return solutions, tasks, results.fitness


def try_on_test_tasks(
    evaluator: Evaluator[Problem], solve: Any, count: int
) -> tuple[Array, Array, Outcomes]:
    """Solutions, tasks and results of ``solve`` on the first ``count`` test tasks."""
    problem = evaluator.problem
    batches: Any
    if not problem.deals_tasks:
        batches = [problem.task_source.for_tests(count)]
    else:
        first = FIRST_TEST_SEED + problem.first_test
        batches = (problem.deal_task(first + index)[None] for index in range(count))
    rows = []
    for index, tasks in enumerate(batches, problem.first_test):
        solutions = problem.gym_spaces.project(solve(tasks), tasks)
        rows.append((solutions, tasks, evaluator.results(solutions, tasks, Seeds(TESTS, index))))
    all_solutions, all_tasks, results = zip(*rows, strict=True)
    return np.concatenate(all_solutions), np.concatenate(all_tasks), Outcomes.joined(results)
