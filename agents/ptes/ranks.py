"""From the fitness of mirrored pairs to the weights of an update."""

import numpy as np

from ptme_gym.core.checks import Array

# The mean's utility grows with these powers of a pair's rank in difference, and in better fitness.
_SIZE_POWER, _MERIT_POWER = 0.75, 0.2
# The covariance's is logarithmic in the rank at both ends. Good pairs count for more than bad ones.
_GOOD_WEIGHT, _BAD_WEIGHT = 0.66, 0.44
# A pair is a breakthrough if its gain is this many times the lower quartile of the differences,
_USUAL_GAPS, _USUAL_QUANTILE = 4.0, 0.25
# and this many times the range between these quantiles of the pairs' better fitness. So tasks that
# merely differ in scale make none.
_FLOOR_RANGES, _FLOOR_QUANTILES = 2.5, (0.1, 0.35)
# Its weight is the square of that ratio, which spares the marginal ones, and at most this.
_MAX_BREAKTHROUGH = 30.0
_TINY = 1e-12


def pair_utilities(
    fitness: Array, advantage: Array, real: Array, reward_breakthroughs: bool = True
) -> tuple[Array, Array]:
    """Two utilities for each pair of k generations, (k, n) each; ``real`` is False for padding.

    The difference within a pair gives its utility for the mean, whatever the task's difficulty: 0
    for a tie, and otherwise of root mean square 1. The pair's sum gives that for the covariance:
    whether this should grow along its draw.
    """
    count = real.sum(axis=1, keepdims=True)
    first, second = fitness[..., 0], fitness[..., 1]
    difference = (advantage[..., 0] - advantage[..., 1]) * ((first != second) & real)
    unequal = np.maximum(1, (difference != 0).sum(axis=1, keepdims=True))
    size = np.maximum(0.0, 1 - (_ranks(-np.abs(difference)) + 0.5) / unequal)
    best = np.where(real, np.maximum(advantage[..., 0], advantage[..., 1]), -np.inf)
    merit = np.maximum(0.0, 1 - (_ranks(-best) + 0.5) / count)
    utility = np.sign(difference) * size**_SIZE_POWER * merit**_MERIT_POWER
    if reward_breakthroughs:
        utility *= breakthroughs(fitness, real)
    utility /= np.sqrt((utility**2).sum(axis=1, keepdims=True) / unequal) + _TINY

    total = first + second
    lowest = (total == total.min(axis=1, keepdims=True)) & real
    highest = (total == total.max(axis=1, keepdims=True)) & real
    sums = advantage[..., 0] + advantage[..., 1]
    return utility, _centred_scores(sums, lowest, highest, real) / count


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
