"""The inference score: a policy's mean normalised fitness on the test tasks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.scale import normalize
from ptme_gym.scores.test_tasks import try_on_test_tasks

# So many tasks show whether two tests differ. More would only swell each checkpoint.
_KEPT_TASKS = 1_024


@dataclass(frozen=True)
class PolicyTest:
    """A policy's results on the test tasks, in own units and normalised."""

    tasks: Array
    solutions: Array
    results: Outcomes
    #: Which evaluations succeeded and kept the limits. The others score as the worst.
    feasible: Array
    scores: Array
    #: Those others count here as their score does, so that they never flatter a policy.
    mean_fitness: float

    @property
    def fitness(self) -> Array:
        """As the fitness function gave it, also where a limit is broken."""
        return self.results.fitness

    @property
    def feasible_share(self) -> float:
        return float(self.feasible.mean())

    @property
    def inference_score(self) -> float:
        return float(self.scores.mean())

    def by_task(self) -> dict[str, Array]:
        """What a point of a learning curve keeps, so that a later test can be paired with it."""
        kept = slice(_KEPT_TASKS)
        return {"task_fitness": self.fitness[kept], "task_feasible": self.feasible[kept]}


def run_test(
    evaluator: Evaluator[Problem], solve: Any, count: int, bounds: FitnessBounds
) -> PolicyTest:
    """Evaluate ``solve``, a function from tasks to solutions, on the test tasks."""
    solutions, tasks, results = try_on_test_tasks(evaluator, solve, count)
    fitness, feasible = results.fitness, evaluator.problem.output_spec.feasible(results)
    scores, counted = normalize(bounds, fitness, tasks), fitness
    if (failed := ~feasible | np.isnan(scores)).any():
        scores[failed] = scores[~np.isnan(scores)].min(initial=0.0)
        worst, best = bounds(tasks.copy()) if callable(bounds) else bounds
        counted = np.where(failed, worst + scores * (best - worst), fitness)
    return PolicyTest(tasks, solutions, results, feasible, scores, float(counted.mean()))


def run_stepwise_test(
    evaluator: Evaluator[Any], model: Any, count: int, bounds: FitnessBounds
) -> PolicyTest:
    """As ``run_test``, for a model that chooses every action in an episodic problem's episodes.

    It meets the same tasks and start states. There are no solutions, so they are NaN.
    """
    problem = evaluator.problem.played_by(model)
    unused = np.zeros(len(problem.solution_bounds))
    with Evaluator(problem, evaluator.options) as own:
        test = run_test(own, lambda tasks: np.tile(unused, (len(tasks), 1)), count, bounds)
    return replace(test, solutions=np.full_like(test.solutions, np.nan))
