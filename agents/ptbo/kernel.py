"""The covariance of two evaluations, and the search for its settings.

It is a Matern 5/2 function of point and task together, plus one of the task alone, plus noise.
Distances count each value by its own length, and also along two learnt directions among the
points: in many problems a few sums of the solution's values matter most.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, inverse
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

_DIRECTIONS = 2
# The directions begin at this share of their prior deviation. At zero they would have no gradient.
_FIRST_DIRECTION = 0.2
# A length is expected to be this times the root of the dimension, within a factor of e.
_LENGTH_PRIOR = 0.25
# The prior deviation of the logarithm of the task's own variance.
_TASK_SHARE_PRIOR = 2.0
# Ranges of the logarithms of the lengths, the noise and the task's own variance, and of the
# directions. The variances are relative to that of the joint part.
_LENGTHS, _NOISES, _TASK_SHARES, _DIRECTION_RANGE = (-5, 4), (-16, 3), (-5, 8), (-20, 20)
_FIRST_NOISE, _NO_TASK_SHARE = -5.0, (-30, -30)
# The search stops once a step gains less than this share.
_TOLERANCE = 1e-4
# Rows are computed in blocks of this many values, which stay in the processor's cache.
_BLOCK = 2**15
_TINY = 1e-14


class Trend(NamedTuple):
    """The best constant and multiple of a guide, as the mean of a Gaussian process."""

    constant: float
    #: The guide's factor: from 0, where it is of no use, to 1.
    gain: float
    #: The inverse covariance times what is left of the values, and the variance of that rest.
    weights: Array
    variance: float


def trend(values: Array, guide: Array, solved: Array) -> Trend:
    """By generalised least squares. ``solved`` is the inverse covariance times 1, values, guide."""
    ones = solved[:, 0]
    means = ones @ np.column_stack([values, guide]) / ones.sum()
    for_values, for_guide = (solved[:, 1:] - ones[:, None] * means).T
    values, guide = values - means[0], guide - means[1]
    gain = float(np.clip(for_guide @ values / (abs(for_guide @ guide) + _TINY), 0.0, 1.0))
    weights = for_values - gain * for_guide
    variance = max(float(weights @ (values - gain * guide)) / len(values), _TINY)
    return Trend(float(means[0] - gain * means[1]), gain, weights, variance)


def matern(squares: Array) -> tuple[Array, Array]:
    """The Matern function of squared distances (which it overwrites), and -6 times its slope."""
    distances = np.sqrt(squares)
    decay = np.exp(-distances)
    distances += 1
    distances *= decay
    squares *= decay
    squares *= 1 / 3
    squares += distances
    return squares, distances


@dataclass(frozen=True)
class Kernel:
    """Its settings are the log lengths, the log noise, the task's log share and the directions."""

    dim: int
    task_dim: int
    settings: Array
    #: The prior deviation of a direction's values, which is also their unit.
    direction_unit: float = 0.5

    @classmethod
    def first(cls, dim: int, task_dim: int, parts: Parts, rng: np.random.Generator) -> "Kernel":
        """The settings that the prior expects."""
        lengths = np.full(dim + task_dim, _log_length(dim + task_dim))
        directions = _FIRST_DIRECTION * rng.normal(size=dim * _DIRECTIONS * parts.directions)
        return cls(dim, task_dim, np.concatenate([lengths, [_FIRST_NOISE, 0.0], directions]))

    @property
    def noise(self) -> float:
        """The variance of the noise."""
        return float(np.exp(self.settings[self.dim + self.task_dim]))

    @property
    def task_share(self) -> float:
        """The variance of the part that depends on the task alone."""
        return float(np.exp(self.settings[self.dim + self.task_dim + 1]))

    def embedding(self) -> Array:
        """The map from centred inputs to where distances count. The task's part is last."""
        size = self.dim + self.task_dim
        directions = self.settings[size + 2 :].reshape(self.dim, -1)
        directions = np.pad(directions, ((0, self.task_dim), (0, 0)))
        scales = np.diag(np.exp(-self.settings[:size]))
        return 5**0.5 * np.hstack([self.direction_unit * directions, scales])

    def matrix(self, inputs: Array) -> Array:
        """The covariances of rows of points and tasks, with the noise."""
        places = (inputs - 0.5) @ self.embedding()
        tasks, step = places[:, -self.task_dim :], max(16, _BLOCK // len(inputs))
        matrix = np.empty((len(inputs), len(inputs)))
        for start in range(0, len(inputs), step):
            rows = slice(start, start + step)
            matrix[rows] = matern(squared_distances(places[rows], places))[0]
            matrix[rows] += self.task_share * matern(squared_distances(tasks[rows], tasks))[0]
        np.fill_diagonal(matrix, 1 + self.task_share + self.noise)
        return matrix

    def tuned(
        self, inputs: Array, values: Array, guide: Array, steps: int, parts: Parts
    ) -> "Kernel":
        """The kernel after some steps towards the most probable settings."""
        from scipy.optimize import minimize

        ranges = [_LENGTHS] * (self.dim + self.task_dim)
        ranges += [_NOISES, _TASK_SHARES if parts.task_kernel else _NO_TASK_SHARE]
        ranges += [_DIRECTION_RANGE] * (len(self.settings) - len(ranges))
        scale = 2 * len(values) ** 0.5  # brings the first step to about the right length

        def objective(settings: Array) -> tuple[float, Array]:
            value, slope = replace(self, settings=settings).loss(inputs, values, guide)
            return value / scale, slope / scale

        options = {"maxfun": steps, "maxiter": steps, "ftol": _TOLERANCE}
        found = minimize(
            objective, self.settings, jac=True, method="L-BFGS-B", bounds=ranges, options=options
        )
        return replace(self, settings=found.x)

    def loss(self, inputs: Array, values: Array, guide: Array) -> tuple[float, Array]:
        """The negative log posterior of the settings, and its gradient."""
        n, size = inputs.shape
        places = (inputs - 0.5) @ self.embedding()
        tasks = places[:, -self.task_dim :]
        joint, joint_slope = matern(squared_distances(places, places))
        alone, alone_slope = matern(squared_distances(tasks, tasks))
        joint += self.task_share * alone
        np.fill_diagonal(joint, 1 + self.task_share + self.noise)
        factor = cholesky(joint)
        by_matrix = inverse(factor)
        mean = trend(values, guide, by_matrix @ np.column_stack([np.ones(n), values, guide]))
        by_matrix -= np.outer(mean.weights, mean.weights / mean.variance)

        descents = _descents(places, joint_slope * by_matrix)
        descents[:, -self.task_dim :] += self.task_share * _descents(tasks, alone_slope * by_matrix)
        by_directions = (0.5 - inputs[:, : self.dim]).T @ descents[:, :-size]
        lengths, directions = self.settings[:size] - _log_length(size), self.settings[size + 2 :]
        share = self.settings[size + 1] / _TASK_SHARE_PRIOR
        by_share = self.task_share * np.vdot(by_matrix, alone) / 2 + share / _TASK_SHARE_PRIOR
        slope = [
            (descents * places).sum(axis=0)[-size:] + lengths,
            [self.noise * np.trace(by_matrix) / 2, by_share],
            5**0.5 * self.direction_unit * by_directions.ravel() + directions,
        ]
        misfit = n * np.log(mean.variance) / 2 + np.log(factor.diagonal()).sum()
        prior = (lengths @ lengths + share**2 + directions @ directions) / 2
        return misfit + prior, np.concatenate(slope)


def _log_length(size: int) -> float:
    return float(np.log(_LENGTH_PRIOR * size**0.5))


def _descents(places: Array, couplings: Array) -> Array:
    """Minus the derivative of the loss by each place."""
    return (couplings.sum(axis=1)[:, None] * places - couplings @ places) / 3
