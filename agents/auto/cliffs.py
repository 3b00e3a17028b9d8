"""Find the evaluations that lie beyond a cliff, where the cost jumps up from a smooth surface.

One smooth model of both sides is wrong just where the optimum lies. So the rows beyond the cliff
are left out of the cost's model, and count as failures.
"""

from typing import NamedTuple

import numpy as np

from ptme_gym.agents.auto.frame import Frame
from ptme_gym.agents.auto.kernel import Kernel, detrended, distances, held_out
from ptme_gym.core.checks import Array

# The noise that makes the surface stiff at first, and the rounds in which it falls.
_FIRST_NOISE, _LEAST_NOISE, _TRIMMING_ROUNDS = 0.1, 1e-9, 10
# Meanwhile a row is set aside if it costs so many deviations more than predicted: few at first,
# since most rows may have fallen. In so many more rounds it returns if it is within the next
# figure, and it is far off beyond the last.
_TRIMMED, _RETURNING_ROUNDS, _RETURNED, _FAR_OFF = (0.3, 1.5), 4, 4.0, 10.0
# A row's *steepness* is its excess cost, over what the surface's slope gains on the way to it. In
# so many rounds, a row below the first figure returns too. One that is far off and above the second
# has fallen, if the median exceeds the third. Gentler kinks may have the optimum beyond them.
_GENTLE_ROUNDS, _GENTLE, _STEEP, _CLIFF = 3, 0.3, 1.0, 2.0
# For this share of the fallen rows, the row on the nearest task is smooth. Otherwise their tasks
# simply cost more.
_SAME_TASK = 0.2
# A row is at the brink within so many usual gaps of a smooth one, and with so many times its error.
_BRINK, _CONTRAST = 1.5, 10.0
# The surface needs so many rows for each dimension.
_ROWS_PER_DIM = 3


class Sides(NamedTuple):
    """Masks of the rows. Those that are neither smooth nor fallen are in doubt."""

    #: The rows that the surface's kernel is fitted to: it would bend to take in any fallen one.
    core: Array
    smooth: Array
    fallen: Array
    #: How many rows fell far, and right beside smooth ones. A long tail of costs has few such.
    n_at_brink: int = 0


def find_sides(frame: Frame, kernel: Kernel, points: Array, costs: Array) -> Sides:
    """If there is no cliff, all rows are smooth."""
    core, smooth, far_off, excess = _trimmed(frame, kernel, points, costs)
    no_cliff = Sides(core, np.ones_like(core), np.zeros_like(core))
    if not far_off.any() or smooth.sum() < _ROWS_PER_DIM * kernel.dim:
        return no_cliff
    error, steepness = np.sqrt((excess[smooth] ** 2).mean()), np.zeros(len(costs))
    for _ in range(_GENTLE_ROUNDS):
        process, aside = frame.process(kernel, points[smooth]), ~smooth
        process.learn(costs[smooth, None], 1.0)
        means, slopes, _ = process.expand(points[aside], np.zeros(1))
        gaps = distances(points[aside], points[smooth]).min(axis=1)
        gains = np.maximum(np.linalg.norm(slopes[:, 0], axis=1) * gaps, np.finfo(float).eps * error)
        steepness[aside] = (costs[aside] - means[:, 0]) / gains
        smooth = steepness < _GENTLE
        if smooth.all() or not smooth[aside].any():
            break
    fallen = far_off & (steepness > _STEEP)
    if not fallen.any() or np.median(steepness[~smooth]) < _CLIFF:
        return no_cliff
    if smooth[_gaps(points[:, frame.dim :])[fallen].argmin(axis=1)].mean() < _SAME_TASK:
        return no_cliff
    gaps = _gaps(points)[:, smooth].min(axis=1)
    usual = max(np.median(gaps[smooth]), len(points) ** (-1 / kernel.dim) / 2)  # if spread evenly
    at_brink = fallen & (gaps < _BRINK * usual) & (excess > _CONTRAST * error)
    return Sides(core, smooth, fallen, int(at_brink.sum()))


def _gaps(points: Array) -> Array:
    """The distances between the points, but infinite from each to itself."""
    gaps = distances(points, points)
    np.fill_diagonal(gaps, np.inf)
    return gaps


def _trimmed(frame: Frame, kernel: Kernel, points: Array, costs: Array) -> tuple[Array, ...]:
    """Fit the surface from below: the core, the rows kept, those far off, and each one's excess."""
    covariance, noise = frame.covariance(kernel, points), max(kernel.noise, _LEAST_NOISE)
    stiff = np.geomspace(max(_FIRST_NOISE, noise), noise, _TRIMMING_ROUNDS)
    rounds = list(zip(stiff, np.linspace(*_TRIMMED, len(stiff)), strict=True))
    rounds += [(noise, _RETURNED)] * _RETURNING_ROUNDS
    residuals, core = detrended(points, costs)[1], np.ones(len(costs), bool)
    kept = core
    for level, most in rounds:
        means, variances = held_out(covariance, residuals, np.full(len(costs), level), kept)
        errors = (residuals - means) / np.sqrt(variances + level)
        errors /= np.sqrt((errors[kept] ** 2).mean()) + np.finfo(float).eps
        kept = errors < most
        core = kept if most < _RETURNED else core
    return core, kept, errors > _FAR_OFF, residuals - means
