"""From evaluations to a policy: Algorithm 2 of the PT-ME paper, then regression on the elites."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Policy
from ptme_gym.spaces.cells import centroids, elite_rows, nearest

# Elites scatter around the best solutions. A low rate keeps the fit from following the scatter.
_LEARNING_RATE = 1.5e-3


def default_resolution(n_evaluations: int) -> int:
    """How many cells to distil: 18 at 1,000 evaluations, 94 at 10,000, 496 at 100,000.

    More cells give more examples but worse ones, so both their number and the evaluations that
    compete in each grow with the budget. The rule looks at nothing else.
    """
    return max(1, round(18 * (n_evaluations / 1_000) ** 0.72))


def select_elites(tasks: Array, fitness: Array, n_cells: int) -> Array:
    """The rows of the elites in an archive of ``n_cells`` CVT cells (Algorithm 2).

    An elite no better than the worst evaluation, such as a miss, says nothing about where good
    solutions lie. It is left out unless all are like that.
    """
    rows = elite_rows(nearest(centroids(n_cells, tasks.shape[1]), tasks), fitness, n_cells)
    informative = fitness[rows] > fitness[fitness > -np.inf].min()
    return rows[informative] if informative.any() else rows


def distill(
    tasks: Array, solutions: Array, fitness: Array, *, seed: int, n_cells: int | None = None
) -> Policy:
    """Fit the policy network to the elites of unit evaluations."""
    rows = select_elites(tasks, fitness, n_cells or default_resolution(len(tasks)))
    return fit_policy(tasks[rows], solutions[rows], seed=seed, learning_rate=_LEARNING_RATE)
