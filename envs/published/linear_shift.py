"""The two test functions of contextual CMA-ES, whose best solution is linear in the task.

Abdolmaleki et al., *Contextual Covariance Matrix Adaptation Evolutionary Strategies*, IJCAI 2017,
as set up in github.com/rock-learning/bolero.
"""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.published.base import SolvedProblem, apply

_SOLUTION_DIM = 20
# Our choice: the source has no box. This one holds the best solution of every task.
_SOLUTION_SIDE = (-10.0, 10.0)
_TASK_SIDE = (1.0, 2.0)


class _LinearShift(SolvedProblem):
    def __init__(self, task_dim: int, n_source_tasks: int) -> None:
        super().__init__([_SOLUTION_SIDE] * _SOLUTION_DIM, [_TASK_SIDE] * task_dim)
        # The source's matrix is what its generator gives after the tasks of a whole run.
        source = np.random.RandomState(0)
        source.random_sample((n_source_tasks, task_dim))
        self._matrix = source.standard_normal((_SOLUTION_DIM, task_dim))

    def _shift(self, tasks: Array) -> Array:
        return apply(self._matrix, tasks)


class LinearSphere(_LinearShift):
    """A bowl in 20 dimensions that moves linearly with the task (Abdolmaleki et al., 2017).

    Spaces: 2 task dimensions, each 1..2, and 20 solution dimensions, each -10..10 (our box).

    Fitness: the squared length of ``solution + G task``, minimised. ``G`` is a fixed normal draw.
    """

    def __init__(self) -> None:
        super().__init__(task_dim=2, n_source_tasks=10_000)

    def _best(self, tasks: Array) -> Array:
        return -self._shift(tasks)

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        return np.square(solutions + self._shift(tasks)).sum(axis=1)


class Rosenbrock(_LinearShift):
    """A bent valley in 20 dimensions that moves with the task (Abdolmaleki et al., 2017).

    Spaces: 1 task dimension, 1..2, and 20 solution dimensions, each -10..10 (our box).

    Fitness: the Rosenbrock function of ``solution + G task``, minimised. ``G`` is a fixed normal
    draw.
    """

    def __init__(self) -> None:
        super().__init__(task_dim=1, n_source_tasks=42_500)

    def _best(self, tasks: Array) -> Array:
        return 1 - self._shift(tasks)

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        z = solutions + self._shift(tasks)
        this, following = z[:, :-1], z[:, 1:]
        return (100 * (following - this**2) ** 2 + (1 - this) ** 2).sum(axis=1)
