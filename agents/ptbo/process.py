"""A Gaussian process over points and tasks, given its kernel and the evaluations."""

from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, inverse_factor, solve, squared_distances
from ptme_gym.agents.ptbo.kernel import Kernel, matern, trend
from ptme_gym.core.checks import Array

# Below this share of the prior variance, rounding is all that is left.
_MIN_VARIANCE = 1e-9


class Process:
    """The posterior of ``constant + trust * guide + a smooth rest``."""

    def __init__(self, kernel: Kernel, inputs: Array, values: Array, guide: Array) -> None:
        self.kernel, self.embedding = kernel, kernel.embedding()
        self.places = (inputs - 0.5) @ self.embedding
        self.factor = cholesky(kernel.matrix(inputs))
        sides = np.column_stack([np.ones(len(values)), values, guide])
        self.trend = trend(values, guide, solve(self.factor, sides))

    @property
    def noise(self) -> float:
        """The variance of the noise, in the units of the values."""
        return self.kernel.noise * self.trend.variance

    def surprises(self) -> Array:
        """Each value's error if it is left out, in deviations."""
        root = inverse_factor(self.factor)
        return self.trend.weights / np.sqrt(np.einsum("ij,ij->j", root, root) * self.trend.variance)


class Belief(NamedTuple):
    """What is expected at some points, without the guide's part, and its slopes by the points."""

    mean: Array
    mean_slope: Array
    deviation: Array
    deviation_slope: Array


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

    def __call__(self, points: Array, doubt: bool) -> Belief:
        """The deviation costs the square of the evaluations; without ``doubt`` it is left at 0."""
        process, own = self._process, (points - 0.5) @ self._embedding
        squares = squared_distances(own, self._places)
        squares += self._task_squares
        covariances, slopes = matern(squares)
        covariances += self._task_part

        def slope_of(weights: Array) -> Array:
            couplings = slopes * weights
            pulls = couplings @ self._places - couplings.sum(axis=1)[:, None] * own
            return pulls @ self._embedding.T / 3

        constant, _, weights, variance = process.trend
        mean = constant + covariances @ weights, slope_of(weights)
        if not doubt:
            return Belief(*mean, np.zeros(len(points)), np.zeros_like(points))
        solved = solve(process.factor, covariances.T).T
        left = 1 + process.kernel.task_share - np.einsum("ij,ij->i", solved, covariances)
        deviation = np.sqrt(variance * np.maximum(left, _MIN_VARIANCE))
        return Belief(*mean, deviation, -(variance / deviation)[:, None] * slope_of(solved))
