"""Two classic test functions, cut into tasks and solutions by Char et al.

*Offline Contextual Bayesian Optimization*, NeurIPS 2019; github.com/fusion-ml/OCBO. They maximise
minus these costs.
"""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.published.base import SolvedProblem

# The coefficients of the Hartmann function: four wells in six dimensions.
_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_STEEPNESS = np.array(
    [
        [10.0, 3.0, 17.0, 3.5, 1.7, 8.0],
        [0.05, 10.0, 17.0, 0.1, 8.0, 14.0],
        [3.0, 3.5, 1.7, 10.0, 17.0, 8.0],
        [17.0, 8.0, 0.05, 10.0, 0.1, 14.0],
    ]
)
_CENTRES = np.array(
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
)
_TASK_SIDES, _SOLUTION_SIDES = slice(0, 4), slice(4, 6)
# Enough for the cost to settle to 1e-6 where two wells merge, which is where it is slowest.
_MEAN_SHIFT_STEPS = 60


class Branin(SolvedProblem):
    """Branin's curved valley, in one task and one solution dimension (Char et al., 2019).

    Task:
        ``x1``, -5..10.

    Solution:
        ``x2``, 0..15.

    Fitness:
        The Branin function of ``(x1, x2)``, minimised.
    """

    def __init__(self) -> None:
        super().__init__({"x2": (0.0, 15.0)}, {"x1": (-5.0, 10.0)})

    def _best(self, tasks: Array) -> Array:
        return 5.1 * (tasks / (2 * np.pi)) ** 2 - 5 * tasks / np.pi + 6

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        floor = 10 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(tasks)
        return (floor + (solutions - self._best(tasks)) ** 2)[:, 0]


class Hartmann(SolvedProblem):
    """Four wells, of which the task chooses the deepest (Char et al., 2019).

    Task:
        ``x1`` to ``x4``, each 0..1.

    Solution:
        ``x5`` and ``x6``, each 0..1.

    Fitness:
        The six-dimensional Hartmann function, minimised. It is nearly flat on many tasks.
    """

    def __init__(self) -> None:
        side = (0.0, 1.0)
        super().__init__(
            dict.fromkeys(("x5", "x6"), side), dict.fromkeys(("x1", "x2", "x3", "x4"), side)
        )

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        wells = _DEPTHS * _bells(tasks, _TASK_SIDES) * _bells(solutions, _SOLUTION_SIDES)
        return -wells.sum(axis=1)

    def _best(self, tasks: Array) -> Array:
        """Descend from the centre of each well by mean shift, and keep the deepest end."""
        depths = _DEPTHS * _bells(tasks, _TASK_SIDES)
        centres, steepness = _CENTRES[:, _SOLUTION_SIDES], _STEEPNESS[:, _SOLUTION_SIDES]
        ends = []
        for centre in centres:
            points = np.tile(centre, (len(tasks), 1))
            for _ in range(_MEAN_SHIFT_STEPS):
                pulls = depths * _bells(points, _SOLUTION_SIDES)
                points = pulls @ (steepness * centres) / (pulls @ steepness)
            ends.append(points)
        deepest = np.argmin([self._cost(points, tasks) for points in ends], axis=0)
        return np.array(ends)[deepest, np.arange(len(tasks))]


def _bells(points: Array, sides: slice) -> Array:
    """The factor of each well that depends on some of the six sides: (n, 4)."""
    terms = zip(points.T, _CENTRES.T[sides], _STEEPNESS.T[sides], strict=True)
    return np.exp(-sum(steep * (x[:, None] - centre) ** 2 for x, centre, steep in terms))
