"""Gaussians over solutions, and what experts and scouts share of their update."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.items import Items
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.core.checks import Array

# A mean may lie this many deviations outside the cube or a linear constraint, so as to rest on it.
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
_RANK_MU_RATE, _RANK_ONE_RATE, _DIAGONAL_RATE = 0.8, 0.55, 1.0


@dataclass
class Signals:
    """What a generation of n pairs says to each of k Gaussians. Padding and ties weigh nothing."""

    #: Each pair's task, and (k, n, terms): what the mean is linear in there.
    tasks: Array
    terms: Array
    #: (k, n, solution dimensions): each pair's draw, and the mean that it was added to.
    draws: Array
    means: Array
    #: (k, n): the two utilities of ``pair_utilities``, and which pairs are not padding.
    mean_utility: Array
    covariance_utility: Array
    real: Array

    @property
    def count(self) -> Array:
        """(k, 1, 1): how many pairs are not ties."""
        return np.maximum(1, (self.mean_utility != 0).sum(axis=1))[:, None, None]


@dataclass
class Gaussians(Items):
    """Search distributions: ``solution = terms(task) @ mean + draw @ factor``."""

    mean: Array
    factor: Array
    #: The evolution path: a fading sum of the mean's directions, of length 1 if these are random.
    path: Array

    def step_sizes(self) -> Array:
        """The root mean square of each Gaussian's standard deviations."""
        return np.sqrt((factors.deviations(self.factor) ** 2).mean(axis=(1, 2)))

    def gradients(self, rows: Array, signals: Signals, space: Coordinates) -> Array:
        """Each pair's estimate of the way to the best solution on its task, in units of the draws.

        Ranks give only a direction. The way is taken to be as long as a draw.
        """
        factor, means = self.factor[rows], signals.means
        gradients = signals.mean_utility[:, :, None] * signals.draws
        if (way_back := space.project(signals.tasks, means) - means).any():
            deviations = factors.deviations(factor)
            outside = way_back / deviations * signals.real[:, :, None]
            excess = (outside - outside.clip(-_OVERHANG, _OVERHANG)).clip(-_MAX_EXCESS, _MAX_EXCESS)
            gradients += _INWARD_RATE * factors.times_transposed(excess / deviations, factor)
        return np.sqrt(means.shape[2]) * gradients

    def adapt(
        self,
        rows: Array,
        signals: Signals,
        gradient: Array,
        filters: Array,
        paces: Array,
        space: Coordinates,
    ) -> None:
        """Update means and covariances.

        ``gradient`` sums the products of terms and ``gradients``. ``filters`` say which terms may
        move, and ``paces`` how fast.
        """
        terms, count, factor = signals.terms, signals.count, self.factor[rows]
        n_terms, dim = gradient.shape[1:]
        paced = paces[:, None] * filters
        unknowns, ridge = (dim * np.einsum("kii->k", m)[:, None, None] for m in (filters, paced))
        rate = count / (count + unknowns)  # the share of the way that one generation can tell
        # A ridge regression of the gradients on the relevant terms. The others fade.
        gram = (terms.swapaxes(1, 2) * (signals.mean_utility != 0)[:, None]) @ terms
        direction = paced @ gradient
        step = np.linalg.solve(paced @ gram + ridge * np.eye(n_terms), direction)
        mean = self.mean[rows]
        self.mean[rows] = mean + factors.times(step, factor) - rate * (mean - filters @ mean)

        path = self.path[rows]
        noise = np.sqrt(dim * _total(path * (gram @ path)))
        persistence = _ratio(_total(path * gradient), noise).clip(-_MAX_SCORE, _MAX_SCORE)
        fresh = np.sqrt(rate * (2 - rate)) * _ratio(direction, np.sqrt(_total(direction**2)))
        self.path[rows] = path = (1 - rate) * path + fresh

        shape, length = _reshaping(signals, path * space.parts.rank_one, factor)
        length *= max(1.0, np.sqrt(dim / _LENGTH_DIMS))
        growth = _PERSISTENCE * space.parts.persistence * np.sqrt(rate) * persistence
        growth += _LENGTH * length
        growth = (growth + _DRIFT * space.parts.drift * np.sqrt(2 / dim)).clip(*_GROWTH)
        self.factor[rows] = space.limit(np.exp(growth / 2) * factors.times(shape, factor))


def _reshaping(signals: Signals, path: Array, factor: Array) -> tuple[Array, Array]:
    """The matrices that reshape the factors, and whether longer draws did better."""
    draws, count, utility = signals.draws, signals.count, signals.covariance_utility[:, None, :]
    dim = draws.shape[2]
    diagonal = utility @ draws**2
    length = diagonal.mean(axis=2, keepdims=True)
    full_rate = _RANK_MU_RATE * count / ((dim + 2) ** 2 / 2 + 2 * count)
    diagonal_rate = np.maximum(full_rate, _DIAGONAL_RATE * count / (2 * (dim + 2) + count))
    stretch = diagonal_rate * (diagonal - length)
    if factors.is_diagonal(factor):
        return np.exp(stretch.clip(*_GROWTH) / 2), length
    change = full_rate * (draws.swapaxes(1, 2) * utility) @ draws
    np.einsum("kii->ki", change)[:] = stretch[:, 0]
    along = dim * path.swapaxes(1, 2) @ path - _total(path**2) * np.eye(dim)
    change += _RANK_ONE_RATE * 2 / ((dim + 1) ** 2 + count) * along
    change /= 2 * np.maximum(1.0, np.sqrt(_total(change**2) / dim))
    return np.eye(dim) + change + change @ change / 2, length  # nearly exp(change)


def _total(stack: Array) -> Array:
    return stack.sum(axis=(1, 2), keepdims=True)


def _ratio(above: Array, below: Array) -> Array:
    """0 where both are."""
    return above / np.where(below > 0, below, 1.0)
