"""What a reading says about the smooth output behind it.

A *plain* reading is that output plus noise. A *censored* one only shows a side of some value: a
sensor has saturated, a score is at its floor, or all that is seen is pass or fail. A *lost* one
says nothing: a sensor has dropped out, a result is mistyped, or it is reported as 0 past a limit.
"""

from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.frame import Inputs
from ptme_gym.agents.ptbo.grid import keys
from ptme_gym.agents.ptbo.kernel import FLAT, factorised, whitening
from ptme_gym.agents.ptbo.process import Process
from ptme_gym.core.checks import Array

# So many equal readings at either end, and more than at any value between, are no chance.
_TIES = 3
# A limit that lies above the readings' floor by less than this share of its usual excess only
# allows for rounding.
_ON_LIMIT = 1e-4
# No noise reaches so many deviations. Ties are lost, and not censored, if the plain readings put
# this share of them that far short of their value.
_FAR, _SHORT_SHARE = 4.5, 1 / 3
# Expectation propagation takes so many rounds, each of which goes this share of the way.
_ROUNDS, _DAMPING = 10, 0.7
# The first of them also seek the amplitude. The others let the stand-ins settle on it.
_SIZING_ROUNDS = 8
# A censored row is left out if it would take less than this share off its own variance.
_LEAST_WEIGHT = 1e-3
# An outlier misses by this share of the range, and at most this share of the readings are.
_GROSS, _MOST_OUTLIERS = 0.15, 0.05
# It misses by so many times as much as any other reading, or by more than a noise can.
_APART = 2.5


class StandIns(NamedTuple):
    """Readings that say as much as the censored ones do."""

    #: The rows that matter.
    used: Array
    values: Array
    #: The variance that each adds to the noise.
    noises: Array
    #: What they add to the negative log likelihood. Each side is foreseen from all other rows.
    loss: float
    #: The kernel's likeliest amplitude, or 1 without any plain reading. Noises are in this unit.
    size: float


def tied_sides(values: Array) -> Array:
    """1 for readings that tie for the highest, -1 for the lowest, and 0 for the others."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) < 2 or max(counts[0], counts[-1]) < _TIES:
        return np.zeros(len(values))
    least = max(_TIES, 1 + counts[1:-1].max(initial=0))
    low, high = counts[[0, -1]] >= least
    if len(levels) == 2:  # pass or fail
        low = high = low or high
    return 1.0 * (high & (values == levels[-1])) - (low & (values == levels[0]))


def without_exact_repeats(values: Array, inputs: Inputs) -> Array:
    """With NaN for the replicates in each column, unless some of them differ.

    They teach nothing new, and would make a process take even a row's quirks for foreseeable.
    """
    rows = keys(inputs.tasks, inputs.solutions)
    _, first, groups = np.unique(rows, return_index=True, return_inverse=True)
    is_repeat = (first[groups] != np.arange(len(rows)))[:, None] & ~np.isnan(values)
    agrees = values == values[first[groups]]
    return np.where(is_repeat & (agrees | ~is_repeat).all(axis=0), np.nan, values)


def passes_or_fails(limits: Array) -> Array:
    """The limits' readings, with only 0 and 1 for those whose sizes would mislead.

    One kind must be at its floor, as a count of collisions must, and no mean gets below that. The
    other mostly reads its ceiling, which may lie so little past the limit as to seem harmless.
    """
    floors, is_read = np.nanmin(limits, axis=0), ~np.isnan(limits)
    n_low, n_high = ((limits == end).sum(axis=0) for end in (floors, np.nanmax(limits, axis=0)))
    usual = np.ma.median(np.ma.masked_less_equal(np.nan_to_num(limits), 0), axis=0).filled(0.0)
    is_floored = (floors > -_ON_LIMIT * usual) & (n_low >= _TIES)
    is_saturated = (2 * n_high > is_read.sum(axis=0)) & (n_low + n_high < is_read.sum(axis=0))
    is_either = (is_floored | is_saturated) & (floors <= 0) & (limits > 0).any(axis=0)
    return np.where(is_either & is_read, limits > 0, limits)


def are_lost(sides: Array, shortfalls: Array) -> Array:
    """Which ties are lost, given how many deviations each is expected to lie below its value."""
    lost = np.zeros(len(sides), bool)
    for side in np.unique(sides):
        tied = sides == side
        lost[tied] = (side * shortfalls[tied] > _FAR).mean() > _SHORT_SHARE
    return lost


def stand_ins(covariance: Array, noise: float, values: Array, sides: Array) -> StandIns:
    """By expectation propagation (Rasmussen and Williams, section 3.6).

    Args:
        sides: 1 where the output lies above the value, -1 where below, and 0 for plain readings.
    """
    from scipy.special import log_ndtr

    plain, tied = sides == 0, np.flatnonzero(sides)
    bounds, side, n_plain = values[tied], sides[tied], plain.sum()
    # The plain readings are taken in once, which leaves a prior for the censored rows alone.
    means, among = np.zeros(len(tied)), covariance[np.ix_(tied, tied)]
    size = plain_size = 1.0
    if n_plain:
        white = whitening(factorised(covariance[np.ix_(plain, plain)], noise))
        shared, errors = white @ covariance[np.ix_(plain, tied)], white @ values[plain]
        means, among = errors @ shared, among - shared.T @ shared
        size = plain_size = np.sqrt(errors @ errors / n_plain)
    precisions, pulls = np.zeros((2, len(tied)))
    shifts, variances = np.zeros(len(tied)), among.diagonal().clip(FLAT**2)
    for count in range(_ROUNDS + 1):
        spreads = np.sqrt(variances + noise)
        z = (side * (shifts + (means - bounds) / size) / spreads).clip(-1 / _LEAST_WEIGHT)
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        weights = (hazard * (hazard + z)).clip(np.finfo(float).eps, 1 - _LEAST_WEIGHT)
        new = weights / (1 - weights) / spreads**2
        precisions += _DAMPING * (new - precisions)
        pulls += _DAMPING * (new * (shifts + side * spreads / (hazard + z)) - pulls)
        matter, sites = precisions * spreads**2 > _LEAST_WEIGHT, pulls / precisions
        if count < _ROUNDS and matter.any():
            shifts, variances = held_out(among, sites, noise + 1 / precisions, matter)
        if count < _SIZING_ROUNDS and n_plain:  # halfway to where the likelihood has no slope
            half = (side * hazard / spreads) @ (bounds - means) / (2 * n_plain)
            size = np.sqrt(size * (half + np.hypot(half, plain_size)))
    used, values, noises = plain.copy(), values.copy(), np.zeros(len(values))
    used[tied], values[tied], noises[tied] = matter, means + size * sites, 1 / precisions
    ratio = (plain_size / size) ** 2
    loss = n_plain * (ratio - 1 - np.log(ratio)) / 2 - log_ndtr(z).sum()
    return StandIns(used, values[used], noises[used], loss, size)


def held_out(covariance: Array, values: Array, noises: Array, used: Array) -> tuple[Array, Array]:
    """Each row's mean and variance without noise, predicted from the used rows but itself."""
    inverse_root = whitening(factorised(covariance[np.ix_(used, used)], noises[used]))
    white, precisions = inverse_root @ values[used], (inverse_root**2).sum(axis=0)
    means, variances = np.empty((2, len(values)))
    means[used] = values[used] - white @ inverse_root / precisions
    variances[used] = 1 / precisions - noises[used]
    others = covariance[np.ix_(~used, used)] @ inverse_root.T
    means[~used] = others @ white
    variances[~used] = covariance.diagonal()[~used] - (others**2).sum(axis=1)
    return means, variances.clip(FLAT**2)


def outliers(process: Process, values: Array, believed: Array) -> Array:
    """Which readings of each column are lost, by relevance pursuit (Ament et al., 2024).

    The worst is set aside again and again. Those so far are lost if they stand apart from all that
    remain, or are the far tail of a noise. A reading that its neighbours confirm has no large
    error, and the errors at a kink have no gap, so neither is taken for an outlier.

    Args:
        believed: Rows that are never too low to be true.
    """
    root, residuals = process.whitening, process.residuals(values)
    noises = process.kernel.noises(process.inputs.points)
    found, count, gross = np.zeros(values.shape, bool), len(values), _GROSS * np.ptp(values, axis=0)
    all_weights, diagonal = root.T @ (root @ residuals), (root**2).sum(axis=0)
    for column in np.flatnonzero(
        (np.abs(all_weights) / diagonal[:, None] > gross + FLAT).any(axis=0)
    ):
        weights, precisions = all_weights[:, column], diagonal.copy()
        misfit, least, is_noise = residuals[:, column] @ weights, np.inf, True
        rows, updates = np.empty(0, int), np.empty((0, count))
        while True:
            errors = weights / precisions
            squares = weights * errors * ~(believed & (errors < 0))
            row = squares.argmax()
            found[:, column][rows] |= is_noise or least > _APART**2 * squares[row]
            if abs(errors[row]) < gross[column] or len(rows) >= round(_MOST_OUTLIERS * count):
                break
            misfit, least = misfit - squares[row], min(least, squares[row])
            is_noise &= (
                noises[row] * precisions[row] > 0.5 and squares[row] > _FAR**2 * misfit / count
            )
            # Take the row out of the inverse covariance.
            update = root[:, row] @ root - updates[:, row] @ updates
            updates = np.vstack([updates, update / np.sqrt(precisions[row])])
            weights = weights - errors[row] * update
            precisions = (precisions - updates[-1] ** 2).clip(FLAT**2)
            precisions[row] = np.inf
            rows = np.append(rows, row)
    return found
