"""Gaussians over solutions whose means are quadratic in the task, and their update."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.agents.ptes.table import Table, multiply
from ptme_gym.core.checks import Array

# The limits of a coordinate's standard deviation. Wider steps mostly land on the cube's faces.
_DEVIATIONS = (1e-6, 0.16)
_MEAN_RATE = 0.9
# Slopes and curvatures are harder to estimate: they move at half the rate with this many pairs.
_SLOPE_PAIRS, _CURVATURE_PAIRS = 8.0, 45.0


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
        inward = even.transpose(0, 2, 1) * self._inward(rows, raw)
        gradient = (raw @ whiten).transpose(0, 2, 1) @ (pull[:, :, None] * draws + inward)
        variance = (pull**2).sum(axis=1) + 1e-12
        pairs = np.minimum(batch.real.sum(axis=1), 1 / variance)

        fade = 0.9 * (pairs + 3) / (1.5 * draws.shape[2] * (task_dim + 1) + pairs + 8)
        fade = np.minimum(fade, 0.7)
        # With more pairs than unknowns a gradient is long even when it overshoots back and forth.
        unit = np.maximum(variance, (gradient[:, : task_dim + 1] ** 2).mean(axis=(1, 2)) / 2)
        fresh = _each(np.sqrt(fade * (2 - fade) / unit)) * gradient
        self.path[rows] = path = _each(1 - fade) * self.path[rows] + fresh
        # Cumulative step-size adaptation: steps that keep their direction should be longer.
        growth = 1.2 * fade / (1 + fade) * ((path[:, : task_dim + 1] ** 2).mean(axis=(1, 2)) - 1)

        needed = np.full(raw.shape[2], _CURVATURE_PAIRS)
        needed[0], needed[1 : task_dim + 1] = 0.0, _SLOPE_PAIRS
        rates = _MEAN_RATE * pairs[:, None] / (pairs[:, None] + needed)
        factor = self.factor[rows]
        self.mean[rows] += whiten @ (rates[:, :, None] * gradient) @ factor
        self.factor[rows] = _bounded(_reshaping(draws, spread, pairs, growth) @ factor)

    def _inward(self, rows: Array, raw: Array) -> Array:
        """A pull on means outside the cube, where all solutions are clipped alike."""
        factor, means = self.factor[rows], raw @ self.mean[rows]
        deviation = np.sqrt((factor**2).sum(axis=1, keepdims=True))
        outside = (means.clip(0.0, 1.0) - means) / deviation
        excess = (outside - outside.clip(-0.4, 0.4)).clip(-3.0, 3.0)
        return 0.3 * (excess / deviation) @ factor.transpose(0, 2, 1)

    def _whitening(self, rows: Array, raw: Array, even: Array) -> Array:
        """Matrices that make the features orthonormal over each Gaussian's recent tasks."""
        latest, before = (raw.transpose(0, 2, 1) * even) @ raw, self.gram[rows]
        self.gram[rows] = gram = np.where(before[:, :1, :1] > 0, (before + latest) / 2, latest)
        ridge = np.diag(np.r_[0.0, np.full(raw.shape[2] - 1, 1e-7)])
        return np.linalg.inv(np.linalg.cholesky(gram + ridge)).transpose(0, 2, 1)


def _reshaping(draws: Array, spread: Array, pairs: Array, growth: Array) -> Array:
    """The matrices that update the factors: scale, diagonal and the rest each at its own rate."""
    dim = draws.shape[2]
    moment = (draws.transpose(0, 2, 1) * spread[:, None, :]) @ draws
    diagonal = np.einsum("kii->ki", moment)
    scale = diagonal.mean(axis=1)
    full_rate = 0.75 * pairs / ((dim + 2) ** 2 / 2 + 2 * pairs)
    diagonal_rate = np.maximum(full_rate, 2 * pairs / (4 * (dim + 2) + 2 * pairs))
    change = _each(full_rate) * moment
    np.einsum("kii->ki", change)[:] = diagonal_rate[:, None] * (diagonal - scale[:, None])
    change /= _each(2 * np.maximum(1.0, np.sqrt((change**2).sum(axis=(1, 2)) / dim)))
    # The constant stops the steps from shrinking once noise hides what a step costs.
    size = np.exp((growth + 0.7 * scale + 0.13 * np.sqrt(2 / dim)).clip(-1.0, 0.6) / 2)
    return _each(size) * (np.eye(dim) + change + change @ change / 2)  # nearly exp(change)


def _bounded(factor: Array) -> Array:
    """Rescale the coordinates whose standard deviation is outside its limits."""
    deviation = np.sqrt((factor**2).sum(axis=1, keepdims=True))
    return factor * (deviation.clip(*_DEVIATIONS) / deviation)


def _each(values: Array) -> Array:
    """One number for each matrix of a stack."""
    return values[:, None, None]
