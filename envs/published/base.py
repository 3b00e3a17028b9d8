"""What the published problems share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import BoundsLike

#: Tests are cheap here. So many give a learning curve from 100 evaluations to 100,000.
_POLICY_TESTS = 7


class CostProblem(Problem):
    """A batched cost on its source's scale.

    It has no ``fitness_bounds``: these costs span decades, so on any scale from 0 to 1 all good
    policies would score 1. Results show the cost itself.
    """

    def __init__(
        self, solution_bounds: BoundsLike, task_bounds: BoundsLike, **options: Any
    ) -> None:
        super().__init__(
            self._cost,
            solution_bounds,
            task_bounds,
            vectorized=True,
            minimize=True,
            name=f"PTME{type(self).__name__}-v0",
            n_policy_tests=_POLICY_TESTS,
            **options,
        )

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        raise NotImplementedError


class SolvedProblem(CostProblem):
    """A cost whose best solution is known for every task."""

    def optimum(self, tasks: ArrayLike) -> Array:
        """The best solution of one task, or of each task of a batch."""
        rows, single = self.task_bounds.rows(tasks)
        best = self.solution_bounds.clip(self._best(rows))
        return best[0] if single else best

    def best_fitness(self, tasks: ArrayLike) -> Any:
        """The cost of each task's best solution."""
        return self.fitness(self.optimum(tasks), tasks)

    def _best(self, tasks: Array) -> Array:
        raise NotImplementedError


def apply(matrix: Array, rows: Array) -> Array:
    """``rows @ matrix.T`` without BLAS, which rounds differently for each batch size."""
    return np.einsum("nd,kd->nk", np.ascontiguousarray(rows), np.ascontiguousarray(matrix))
