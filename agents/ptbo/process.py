"""A Gaussian process over points and tasks, given its kernel and the evaluations."""

from typing import Any, NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, inverse_factor, solve
from ptme_gym.agents.ptbo.kernel import Kernel, matern, trend
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

# Below this share of the prior variance, rounding is all that is left.
_MIN_VARIANCE = 1e-9
# A deviation costs the square of the evaluations. A search takes it from at most so many.
_SEARCH_ROWS = 512


class Process:
    """The posterior of ``constant + gain * guide + a smooth rest``."""

    def __init__(self, kernel: Kernel, inputs: Array, values: Array, guide: Any = 0.0) -> None:
        guide = np.broadcast_to(guide, len(values))
        self.kernel, self.embedding = kernel, kernel.embedding()
        self.places = (inputs - 0.5) @ self.embedding
        matrix = kernel.matrix(inputs)
        self.factor = cholesky(matrix)
        #: An even sample of the rows, and ``inverse_factor`` of its covariance.
        self.sample = np.linspace(0, len(values) - 1, min(len(values), _SEARCH_ROWS)).astype(int)
        self.sample_root = inverse_factor(cholesky(matrix[np.ix_(self.sample, self.sample)]))
        sides = np.column_stack([np.ones(len(values)), values, guide])
        self.trend = trend(values, guide, solve(self.factor, sides))

    @property
    def noise(self) -> float:
        """The variance of the noise, in the units of the values."""
        return self.kernel.noise * self.trend.variance

    def left_out(self) -> tuple[Array, Array]:
        """Each value's error if the others predict it, and that prediction's deviation."""
        root = inverse_factor(self.factor)
        precisions = np.einsum("ij,ij->j", root, root)
        return self.trend.weights / precisions, np.sqrt(self.trend.variance / precisions)


class Prediction(NamedTuple):
    """What is expected at some points, without the guide's part, and its slopes by the points."""

    mean: Array
    mean_slope: Array
    deviation: Array
    deviation_slope: Array

    def bound(self, kappa: Array) -> tuple[Array, Array]:
        """The confidence bound ``mean + kappa * deviation``, and its slope."""
        slope = self.mean_slope + kappa[:, None] * self.deviation_slope
        return self.mean + kappa * self.deviation, slope


class Section:
    """A process on some tasks. It keeps what depends on them alone, for a point on each."""

    def __init__(self, process: Process, tasks: Array) -> None:
        kernel = process.kernel
        self._process = process
        self._embedding = process.embedding[: kernel.dim, : -kernel.task_dim]
        self._places = np.ascontiguousarray(process.places[:, : -kernel.task_dim])
        own = (tasks - 0.5) @ process.embedding[kernel.dim :, -kernel.task_dim :]
        self._task_squares = squared_distances(own, process.places[:, -kernel.task_dim :])
        self._task_part = kernel.task_share * matern(self._task_squares.copy())[0]

    def __call__(self, points: Array, with_deviation: bool = False) -> Prediction:
        """For a search: the deviation is an estimate, and unless asked for is left at 0."""
        process, own = self._process, (points - 0.5) @ self._embedding
        constant, _, weights, variance = process.trend
        covariances, slopes = self._covariances(own)
        mean = constant + covariances @ weights, self._slope(own, slopes * weights, slice(None))
        if not with_deviation:
            return Prediction(*mean, np.zeros(len(points)), np.zeros_like(points))
        rows, root = process.sample, process.sample_root
        whitened = covariances[:, rows] @ root.T
        variance *= len(rows) / len(weights)  # as if the other rows repeated these
        deviation = np.sqrt(variance * self._left(whitened, whitened))
        slope = self._slope(own, slopes[:, rows] * (whitened @ root), rows)
        return Prediction(*mean, deviation, -(variance / deviation)[:, None] * slope)

    def variance(self, points: Array) -> Array:
        """The exact variance of one more value at each point, noise included."""
        process = self._process
        covariances, _ = self._covariances((points - 0.5) @ self._embedding)
        left = self._left(covariances, solve(process.factor, covariances.T).T)
        return process.trend.variance * left + process.noise

    def _covariances(self, own: Array) -> tuple[Array, Array]:
        squares = squared_distances(own, self._places)
        squares += self._task_squares
        covariances, slopes = matern(squares)
        covariances += self._task_part
        return covariances, slopes

    def _slope(self, own: Array, couplings: Array, rows: Array | slice) -> Array:
        by_place = couplings @ self._places[rows] - couplings.sum(axis=1)[:, None] * own
        return by_place @ self._embedding.T / 3

    def _left(self, a: Array, b: Array) -> Array:
        """The share of the variance that remains, if the rows' products explain the rest."""
        prior = 1 + self._process.kernel.task_share
        return np.maximum(prior - np.einsum("ij,ij->i", a, b), _MIN_VARIANCE)
