"""From the fitness of mirrored pairs to the weights of an update."""

import numpy as np

from ptme_gym.core.checks import Array

# A pull grows with these powers of the pair's rank in size of difference, and in better fitness.
_SIZE_POWER, _MERIT_POWER = 0.75, 0.2
# A spread score is logarithmic in the rank at both ends. Good pairs count for more than bad ones.
_GOOD_WEIGHT, _BAD_WEIGHT = 0.66, 0.44
# Where most pairs miss altogether, the few that score share this much weight in the covariance.
_SPARSE_MASS = 0.6
# Fitness further below the median than this many times the best is above it counts as an outlier.
_OUTLIER = 30.0
# A pair is a breakthrough if its gain is this many times the lower quartile of the differences,
_USUAL_GAPS, _USUAL_QUANTILE = 4.0, 0.25
# and this many times the range between these quantiles of the pairs' better fitness. So tasks that
# merely differ in scale make none.
_FLOOR_RANGES, _FLOOR_QUANTILES = 2.5, (0.1, 0.35)
# Its weight is the square of that ratio, which spares the doubtful ones, and at most this.
_MAX_BREAKTHROUGH = 30.0
_TINY = 1e-12


def pair_utilities(fitness: Array, advantage: Array, real: Array) -> tuple[Array, Array]:
    """Two weights for each pair of k generations, (k, n) each; ``real`` marks what is not padding.

    The difference within a pair gives its *pull* on the mean, whatever the task's difficulty: 0 for
    a tie, and otherwise of root mean square 1. The pair's sum gives its *spread*: whether the
    covariance should grow along its draw.
    """
    count = real.sum(axis=1, keepdims=True)
    first, second = fitness[..., 0], fitness[..., 1]
    difference = (advantage[..., 0] - advantage[..., 1]) * ((first != second) & real)
    unequal = np.maximum(1, (difference != 0).sum(axis=1, keepdims=True))
    size = np.maximum(0.0, 1 - (_ranks(-np.abs(difference)) + 0.5) / unequal)
    best = np.where(real, np.maximum(advantage[..., 0], advantage[..., 1]), -np.inf)
    merit = np.maximum(0.0, 1 - (_ranks(-best) + 0.5) / count)
    pull = np.sign(difference) * size**_SIZE_POWER * merit**_MERIT_POWER
    pull *= breakthroughs(fitness, real)
    pull /= np.sqrt((pull**2).sum(axis=1, keepdims=True) / unequal) + _TINY

    total = first + second
    lowest = (total == total.min(axis=1, keepdims=True)) & real
    highest = (total == total.max(axis=1, keepdims=True)) & real
    spread = _centred_scores(advantage[..., 0] + advantage[..., 1], lowest, highest, real) / count
    sparse = 2 * lowest.sum(axis=1, keepdims=True) > count
    mass = np.maximum(spread, 0.0).sum(axis=1, keepdims=True) + _TINY
    return pull, np.where(sparse, _SPARSE_MASS * spread / mass, spread)


def breakthroughs(fitness: Array, real: Array) -> Array:
    """1 for an ordinary pair, and more for one that gains far more than the others, (k, n).

    Ranks alone would let many small gains on hopeless tasks outvote a rare large one. A gain counts
    from the floor that nearly all pairs reach, so that avoiding a disaster is none.
    """
    first, second = fitness[..., 0], fitness[..., 1]
    better, gaps = np.maximum(first, second), np.abs(first - second)
    floor, above = _quantiles(better, real, _FLOOR_QUANTILES)
    (gap,) = _quantiles(gaps, real, (_USUAL_QUANTILE,))
    usual = np.where(
        gap > 0, np.maximum(_USUAL_GAPS * gap, _FLOOR_RANGES * (above - floor)), np.inf
    )
    ratios = np.minimum(gaps, better - floor) / usual
    return ratios.clip(1.0, _MAX_BREAKTHROUGH**0.5) ** 2


def _quantiles(values: Array, real: Array, shares: tuple[float, ...]) -> Array:
    """(shares, k, 1), of each row's real values."""
    places = np.multiply.outer(shares, real.sum(axis=1)).astype(int)
    return np.sort(np.where(real, values, np.inf), axis=1)[np.arange(len(real)), places, None]


def tamed(fitness: Array) -> Array:
    """Each row with its far outliers raised, so that a huge penalty cannot swamp a regression."""
    ordered = np.sort(fitness, axis=1)
    median = ordered[:, fitness.shape[1] // 2, None]
    headroom = ordered[:, -1:] - median
    return np.maximum(fitness, np.where(headroom > 0, median - _OUTLIER * headroom, -np.inf))


def _centred_scores(values: Array, lowest: Array, highest: Array, real: Array) -> Array:
    """Scores of mean 0 that fall with the rank. A plateau at either end shares its scores."""
    count = real.sum(axis=1, keepdims=True)
    plateaus = [tied & (tied.sum(axis=1, keepdims=True) > 1) for tied in (highest, lowest)]
    order = np.where(plateaus[0], -np.inf, np.where(plateaus[1], np.inf, -values))
    quantile = np.where(real, (_ranks(np.where(real, order, np.nan)) + 0.5) / count, 0.5)
    scores = _BAD_WEIGHT * np.log(1 - quantile) - _GOOD_WEIGHT * np.log(quantile)
    for tied in plateaus:
        if tied.any():
            shared = (scores * tied).sum(axis=1) / np.maximum(1, tied.sum(axis=1))
            scores = np.where(tied, shared[:, None], scores)
    return (scores - (scores * real).sum(axis=1, keepdims=True) / count) * real


def _ranks(values: Array) -> Array:
    k, n = values.shape
    ranks = np.empty((k, n), int)
    ranks[np.arange(k)[:, None], values.argsort(axis=1, kind="stable")] = np.arange(n)
    return ranks
