"""Large: our own problem, for solutions with hundreds or thousands of dimensions."""

import numpy as np

from ptme_gym.core.checks import MAX_SOLUTION_DIM, Array, check_int
from ptme_gym.envs.published.base import SolvedProblem, apply

_TASK_DIM, _DIRECTIONS = 3, 4
#: The deviation of the waves' frequencies, in radians across the task cube.
_FREQUENCY = 2.0
#: How far a wave moves each side of the centre, as a deviation, and how far its mean lies from
#: the middle of the box at most. Together they keep nearly all of the centre inside the box.
_SWING, _OFFSET = 0.075, 0.1
#: The steepest side against the flattest.
_CONDITION = 30.0


class Large(SolvedProblem):
    """An ellipsoid in hundreds of dimensions whose centre moves with the task (ours).

    Spaces: unit cubes of 3 task dimensions and ``solution_dim`` solution dimensions.

    Fitness: a weighted mean of the squared offsets from the centre, minimised. The weights differ
    30-fold. The centre moves along four fixed directions, each by a sine of the task.

    Arguments: ``solution_dim``, 200 by default. It also seeds the directions.
    """

    def __init__(self, solution_dim: int = 200) -> None:
        dim = check_int("solution_dim", solution_dim, 1, MAX_SOLUTION_DIM)
        super().__init__([(0.0, 1.0)] * dim, [(0.0, 1.0)] * _TASK_DIM)
        rng = np.random.default_rng(dim)
        self._waves = rng.normal(0, _FREQUENCY, (_TASK_DIM, _DIRECTIONS)).T.copy()
        self._directions = rng.normal(0, _SWING, (_DIRECTIONS, dim)).T.copy()
        self._middle = 0.5 + rng.uniform(-_OFFSET, _OFFSET, dim)
        weights = np.geomspace(1, _CONDITION, dim)
        self._weights = weights / weights.sum()

    def _best(self, tasks: Array) -> Array:
        swings = np.sin(apply(self._waves, tasks - 0.5) + np.arange(_DIRECTIONS))
        return self._middle + apply(self._directions, swings)

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        return (self._weights * (solutions - self._best(tasks)) ** 2).sum(axis=1)
