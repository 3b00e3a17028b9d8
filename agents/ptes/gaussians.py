"""Gaussians over solutions, and what experts and scouts share of their update."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.table import Table
from ptme_gym.agents.search import LEAST_STEPS
from ptme_gym.core.checks import Array

# The limits of a coordinate's standard deviation. Wider steps mostly land on the cube's faces.
_NARROWEST, _WIDEST = 1e-6, 0.16
# Along an Integer's side it may always be this many steps, so that the next value is within reach.
_WIDEST_STEPS = 0.5

# A mean may lie this many deviations outside the cube, so that it can rest on a bound.
_OVERHANG = 0.4
# Beyond that it is drawn back by this share of the excess, of which at most so much counts.
_INWARD_RATE, _MAX_EXCESS = 0.3, 3.0

# The weights of three signals in the logarithm of the variance. The steps grow while the mean keeps
# its direction, shrink while long draws score worse, and drift up, so that noise stops their fall.
_PERSISTENCE, _LENGTH, _DRIFT = 0.18, 0.55, 0.15
# The more dimensions, the less the draws' lengths differ. Above so many their weight makes up for
# that, or the steps would stay too wide for a rugged fitness, such as a gait's.
_LENGTH_DIMS = 20
# The limits of the persistence, a normal score, and of one generation's change of that logarithm.
_MAX_SCORE = 3.0
_GROWTH = (-1.0, 0.6)
# The covariance's rates have the form of CMA-ES's, times these.
_FULL_RATE, _PATH_RATE, _DIAGONAL_RATE = 0.8, 0.55, 1.0


@dataclass(frozen=True)
class Limits:
    """The least and the largest standard deviation of each coordinate."""

    least: Array
    most: Array
    #: The distance between an ``Integer``'s values, and 0 for a real one.
    steps: Array

    @classmethod
    def of(cls, steps: Array, spread: float | None) -> "Limits":
        """For sides with these ``Integer`` steps, and wide enough for a start's ``spread``."""
        least = np.maximum(min(_NARROWEST, spread or _NARROWEST), LEAST_STEPS * steps)
        return cls(least, np.maximum(max(_WIDEST, spread or _WIDEST), _WIDEST_STEPS * steps), steps)

    def __call__(self, stack: Array) -> Array:
        """The factors, with the coordinates that are outside their limits rescaled."""
        deviations = factors.deviations(stack)
        return stack * (deviations.clip(self.least, self.most) / deviations)


@dataclass
class Signals:
    """What a generation of n pairs says to each of k Gaussians. Padding and ties pull nowhere."""

    #: (k, n, terms): what the mean is linear in, on each pair's task.
    terms: Array
    #: (k, n, solution dimensions): each pair's draw, and the mean that it was added to.
    draws: Array
    means: Array
    #: (k, n): the two weights of ``pair_utilities``, and which pairs are not padding.
    pull: Array
    spread: Array
    real: Array

    @property
    def count(self) -> Array:
        """(k, 1, 1): how many pairs pull."""
        return np.maximum(1, (self.pull != 0).sum(axis=1))[:, None, None]


@dataclass
class Gaussians(Table):
    """Search distributions: ``solution = terms(task) @ mean + draw @ factor``."""

    mean: Array
    factor: Array
    #: A fading sum of the mean's directions, of length 1 while these are unrelated.
    path: Array

    def step_sizes(self) -> Array:
        """The root mean square of each Gaussian's standard deviations."""
        return np.sqrt((factors.deviations(self.factor) ** 2).mean(axis=(1, 2)))

    def pulls(self, rows: Array, signals: Signals) -> Array:
        """Each pair's estimate of the way to the best solution on its task, in units of the draws.

        Ranks give only a direction. The way is taken to be as long as a draw.
        """
        factor, means = self.factor[rows], signals.means
        pulls = signals.pull[:, :, None] * signals.draws
        if (way_back := means.clip(0.0, 1.0) - means).any():  # outside, all are clipped alike
            deviations = factors.deviations(factor)
            outside = way_back / deviations * signals.real[:, :, None]
            excess = (outside - outside.clip(-_OVERHANG, _OVERHANG)).clip(-_MAX_EXCESS, _MAX_EXCESS)
            pulls += _INWARD_RATE * factors.times_transposed(excess / deviations, factor)
        return np.sqrt(means.shape[2]) * pulls

    def adapt(
        self,
        rows: Array,
        signals: Signals,
        gradient: Array,
        filters: Array,
        paces: Array,
        limits: Limits,
    ) -> None:
        """Update means and covariances.

        ``gradient`` sums the products of terms and pulls. ``filters`` say which terms may move,
        and ``paces`` how fast.
        """
        terms, count, factor = signals.terms, signals.count, self.factor[rows]
        n_terms, dim = gradient.shape[1:]
        paced = paces[:, None] * filters
        unknowns, ridge = (dim * np.einsum("kii->k", m)[:, None, None] for m in (filters, paced))
        rate = count / (count + unknowns)  # the share of the way that one generation can tell
        # A ridge regression of the pulls on the relevant terms. The others fade.
        gram = (terms.swapaxes(1, 2) * (signals.pull != 0)[:, None]) @ terms
        direction = paced @ gradient
        step = np.linalg.solve(paced @ gram + ridge * np.eye(n_terms), direction)
        mean = self.mean[rows]
        self.mean[rows] = mean + factors.times(step, factor) - rate * (mean - filters @ mean)

        path = self.path[rows]
        noise = np.sqrt(dim * _total(path * (gram @ path)))
        persistence = _ratio(_total(path * gradient), noise).clip(-_MAX_SCORE, _MAX_SCORE)
        fresh = np.sqrt(rate * (2 - rate)) * _ratio(direction, np.sqrt(_total(direction**2)))
        self.path[rows] = path = (1 - rate) * path + fresh

        shape, length = _reshaping(signals, path, factors.is_diagonal(factor))
        length *= max(1.0, np.sqrt(dim / _LENGTH_DIMS))
        growth = _PERSISTENCE * np.sqrt(rate) * persistence + _LENGTH * length
        growth = (growth + _DRIFT * np.sqrt(2 / dim)).clip(*_GROWTH)
        self.factor[rows] = limits(np.exp(growth / 2) * factors.times(shape, factor))


def _reshaping(signals: Signals, path: Array, diagonal_only: bool) -> tuple[Array, Array]:
    """The matrices that reshape the factors, and whether longer draws did better."""
    draws, count, spread = signals.draws, signals.count, signals.spread[:, None, :]
    dim = draws.shape[2]
    diagonal = spread @ draws**2
    length = diagonal.mean(axis=2, keepdims=True)
    full_rate = _FULL_RATE * count / ((dim + 2) ** 2 / 2 + 2 * count)
    diagonal_rate = np.maximum(full_rate, _DIAGONAL_RATE * count / (2 * (dim + 2) + count))
    stretch = diagonal_rate * (diagonal - length)
    if diagonal_only:
        return np.exp(stretch.clip(*_GROWTH) / 2), length
    change = full_rate * (draws.swapaxes(1, 2) * spread) @ draws
    np.einsum("kii->ki", change)[:] = stretch[:, 0]
    along = dim * path.swapaxes(1, 2) @ path - _total(path**2) * np.eye(dim)
    change += _PATH_RATE * 2 / ((dim + 1) ** 2 + count) * along
    change /= 2 * np.maximum(1.0, np.sqrt(_total(change**2) / dim))
    return np.eye(dim) + change + change @ change / 2, length  # nearly exp(change)


def _total(stack: Array) -> Array:
    return stack.sum(axis=(1, 2), keepdims=True)


def _ratio(above: Array, below: Array) -> Array:
    """0 where both are."""
    return above / np.where(below > 0, below, 1.0)
