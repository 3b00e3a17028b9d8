"""Gaussians over solutions whose means are quadratic in the task, and their update."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.agents.ptes.table import Table, multiply
from ptme_gym.agents.ptes.tune import P
from ptme_gym.core.checks import Array

_MIN_DEVIATION = 1e-6


def quadratic(points: Array) -> Array:
    """1, each coordinate, and their products; above 6 dimensions the squares alone."""
    dim = points.shape[-1]
    left, right = _products(dim)
    terms = np.empty((*points.shape[:-1], 1 + dim + len(left)))
    terms[..., 0] = 1.0
    terms[..., 1 : 1 + dim] = points
    terms[..., 1 + dim :] = points[..., left] * points[..., right]
    return terms


@cache
def _products(dim: int) -> tuple[Array, ...]:
    return np.triu_indices(dim) if dim <= 6 else (np.arange(dim), np.arange(dim))


def features(tasks: Array) -> Array:
    """What a Gaussian's mean is linear in."""
    return quadratic(tasks - 0.5)


@dataclass
class Gaussians(Table):
    """Search distributions: ``solution = features(task) @ mean + draw @ factor``.

    With no task dimensions these are ordinary evolution strategies, which is how scouts use them.
    """

    mean: Array
    factor: Array
    #: A fading sum of the mean's gradients, standard normal when the ranks are random.
    path: Array
    #: A fading mean of the features' outer products; 0 before the first update.
    gram: Array
    #: The number of generations so far.
    age: Array

    def means(self, rows: Array, tasks: Array) -> Array:
        """The mean solution of Gaussian ``rows[i]`` for ``tasks[i]``, not clipped."""
        return multiply(features(tasks), self.mean, rows)

    def step_sizes(self) -> Array:
        """The root mean square of each Gaussian's standard deviations."""
        return np.sqrt((self.factor**2).sum(axis=1).mean(axis=1))

    def widen(self, rows: Array, ratio: float) -> None:
        """Multiply the standard deviations by ``ratio``."""
        self.factor[rows] = _bounded(self.factor[rows] * ratio)

    def adapt(self, rows: Array, batch: Generations, fitness: Array, advantage: Array) -> None:
        """Move Gaussians towards their better solutions, given fitness without gaps."""
        draws, task_dim = batch.draws, batch.tasks.shape[-1]
        pull, spread = pair_utilities(fitness, advantage, batch.real)
        even = (batch.real / batch.real.sum(axis=1, keepdims=True))[:, None, :]
        raw = features(batch.tasks[:, :, 0])
        whiten = self._whitening(rows, raw, even)
        # The natural gradient of the mean, for orthonormal features and in units of the draws.
        gradient = ((raw @ whiten).transpose(0, 2, 1) * pull[:, None, :]) @ draws
        variance = (pull**2).sum(axis=1) + 1e-12
        pairs = np.minimum(batch.real.sum(axis=1), 1 / variance)

        fade = np.minimum(
            0.7, P.cs * (pairs + 3) / (1.5 * draws.shape[2] * (task_dim + 1) + pairs + 8)
        )
        self.path[rows] = path = (
            _each(1 - fade) * self.path[rows]
            + _each(np.sqrt(fade * (2 - fade) / variance)) * gradient
        )
        growth = P.csa * fade / (1 + fade) * ((path[:, : task_dim + 1] ** 2).mean(axis=(1, 2)) - 1)

        # Slopes and curvatures are harder to tell from few pairs, so they move more slowly.
        doubt = np.full(raw.shape[2], P.curve * (raw.shape[2] - 1))
        doubt[0], doubt[1 : task_dim + 1] = 0.0, P.slope * task_dim
        rates = P.eta * pairs[:, None] / (pairs[:, None] + doubt)
        mean = self.mean[rows] + whiten @ (rates[:, :, None] * gradient) @ self.factor[rows]
        factor = _bounded(_reshaping(draws, spread, pairs, growth) @ self.factor[rows])

        # Far beyond a bound all solutions are clipped alike, and nothing would bring the mean back.
        middle = (even @ raw @ mean)[:, 0]
        slack = P.margin * np.sqrt((factor**2).sum(axis=1))
        mean[:, 0] += middle.clip(-slack, 1 + slack) - middle
        self.mean[rows], self.factor[rows] = mean, factor

    def _whitening(self, rows: Array, raw: Array, even: Array) -> Array:
        """Matrices that make the features orthonormal over each Gaussian's recent tasks."""
        latest, before = (raw.transpose(0, 2, 1) * even) @ raw, self.gram[rows]
        self.gram[rows] = gram = np.where(before[:, :1, :1] > 0, (before + latest) / 2, latest)
        ridge = np.diag(np.r_[0.0, np.full(raw.shape[2] - 1, P.ridge)])
        return np.linalg.inv(np.linalg.cholesky(gram + ridge)).transpose(0, 2, 1)


def _reshaping(draws: Array, spread: Array, pairs: Array, growth: Array) -> Array:
    """The matrices that update the factors: scale, diagonal and the rest each at its own rate."""
    dim = draws.shape[2]
    moment = (draws.transpose(0, 2, 1) * spread[:, None, :]) @ draws
    diagonal = np.einsum("kii->ki", moment)
    scale = diagonal.mean(axis=1)
    full_rate = P.full * pairs / ((dim + 2) ** 2 / 2 + 2 * pairs)
    diagonal_rate = np.maximum(full_rate, P.diag * pairs / (4 * (dim + 2) + 2 * pairs))
    change = _each(full_rate) * moment
    np.einsum("kii->ki", change)[:] = diagonal_rate[:, None] * (diagonal - scale[:, None])
    change /= _each(2 * np.maximum(1.0, np.sqrt((change**2).sum(axis=(1, 2)) / dim)))
    size = np.exp((growth + P.ml * scale + P.drift).clip(-1.0, 0.6) / 2)
    return _each(size) * (np.eye(dim) + change + change @ change / 2)  # nearly exp(change)


def _bounded(factor: Array) -> Array:
    """Rescale the coordinates whose standard deviation is outside its limits."""
    deviation = np.sqrt((factor**2).sum(axis=1, keepdims=True))
    return factor * (deviation.clip(_MIN_DEVIATION, P.smax) / deviation)


def _each(values: Array) -> Array:
    """One number for each matrix of a stack."""
    return values[:, None, None]
