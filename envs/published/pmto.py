"""Four synthetic problems of parametric multi-task optimisation (PMTO).

Wei et al., arXiv 2503.08394; github.com/ambigeV/pmto-tevc. Each is a classic function of the offset
from a best solution that moves with the task.
"""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.published.base import SolvedProblem, apply

#: Each side of the best solution follows a blend of two neighbouring sides of the task.
_BLENDS = np.array([[3, 0, 0, 0, 0], [0, 2, 1, 0, 0], [0, 0, 1, 2, 0], [0, 0, 0, 0, 3]]) / 3
# The source's factors on the offset. Rastrigin's puts 20 ripples across each side of the box.
_STRETCH, _RASTRIGIN_STRETCH = 4.0, 20.0


class _MovingOptimum(SolvedProblem):
    def __init__(self) -> None:
        solution_dim, task_dim = _BLENDS.shape
        super().__init__([(0.0, 1.0)] * solution_dim, [(0.0, 1.0)] * task_dim)

    def _best(self, tasks: Array) -> Array:
        return 0.5 + 0.5 * np.sin(5 * apply(_BLENDS, tasks) + 2.5)


class Sphere(_MovingOptimum):
    """A bowl that moves along a sine of the task (Wei et al., 2025).

    Spaces: unit cubes of 5 task and 4 solution dimensions.

    Fitness: the squared length of 4 times the offset from the best solution, minimised.
    """

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        return np.square(_STRETCH * (solutions - self._best(tasks))).sum(axis=1)


class WavySphere(Sphere):
    """A bowl that swings to and fro 2.5 times across the tasks (Wei et al., 2025).

    Spaces and fitness: as for :class:`Sphere`.
    """

    def _best(self, tasks: Array) -> Array:
        blends = apply(_BLENDS, tasks)
        return 0.3 * (1 - np.cos(5 * np.pi * blends) + (blends - 0.2) ** 2)


class Ackley(_MovingOptimum):
    """A rippled funnel that moves along a sine of the task (Wei et al., 2025).

    Spaces: unit cubes of 5 task and 4 solution dimensions.

    Fitness: the Ackley function of 4 times the offset from the best solution, minimised.
    """

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        z = _STRETCH * (solutions - self._best(tasks))
        funnel = -20 * np.expm1(-0.2 * np.sqrt(np.square(z).mean(axis=1)))
        return funnel - np.e * np.expm1(np.cos(2 * np.pi * z).mean(axis=1) - 1)


class Rastrigin(_MovingOptimum):
    """A bowl with about 160,000 local optima that moves with the task (Wei et al., 2025).

    Spaces: unit cubes of 5 task and 4 solution dimensions.

    Fitness: the Rastrigin function of 20 times the offset from the best solution, minimised.
    """

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        z = _RASTRIGIN_STRETCH * (solutions - self._best(tasks))
        return (z**2 + 10 * (1 - np.cos(2 * np.pi * z))).sum(axis=1)
