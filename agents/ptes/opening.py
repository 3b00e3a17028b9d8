"""The first Gaussian, from random solutions and any earlier evaluations."""

import numpy as np

from ptme_gym.agents.ptes.gaussians import features
from ptme_gym.agents.ptes.ranks import tamed
from ptme_gym.core.checks import Array

#: How many evaluations must beat the worst before they say where to look.
MIN_HITS = 3
# The uniform distribution weighs as much as this many elites in the first variances.
_PRIOR = 4


def first_gaussian(tasks: Array, solutions: Array, fitness: Array) -> tuple[Array, Array]:
    """The mean's coefficients and the standard deviations, by regression on the best evaluations.

    Evaluations compete on their fitness minus a quadratic trend, so that easy tasks have no edge.
    """
    terms, succeeded = features(tasks), np.isfinite(fitness)
    hits = fitness > fitness[succeeded].min()
    advantage = fitness - terms @ _ridge(terms[succeeded], tamed(fitness[None, succeeded])[0])
    elites = np.flatnonzero(fitness == fitness.max())
    if len(elites) < (count := int(2 * np.sqrt(len(tasks)))):
        elites = np.flatnonzero(hits)[np.argsort(-advantage[hits], kind="stable")[:count]]

    mean = _ridge(terms[elites], solutions[elites])
    squares = ((solutions[elites] - terms[elites] @ mean) ** 2).sum(axis=0)
    return mean, np.sqrt((squares + _PRIOR / 12) / (len(elites) - 1 + _PRIOR))


def _ridge(terms: Array, targets: Array) -> Array:
    penalty = np.diag(np.r_[0.0, np.full(terms.shape[1] - 1, 2.0)])
    return np.linalg.solve(terms.T @ terms + penalty, terms.T @ targets)
