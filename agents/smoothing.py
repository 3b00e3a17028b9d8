"""Kernel ridge regression that finds its own smoothness by leave-one-out cross-validation."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread

#: The kernel's length scales, as shares of the unit cube's diagonal: from wavy to nearly linear.
_LENGTHS = (0.25, 0.7, 2.0)
#: From following every example to returning their mean.
_RIDGES = np.logspace(-5, 2, 15)
#: The most kernel centres. It keeps the time linear in the number of examples.
_MAX_CENTRES = 400
#: Directions of the kernel matrix with a smaller eigenvalue are rounding noise.
_MIN_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Smoother:
    """A smooth map from unit tasks to solutions."""

    centres: Array
    length: float
    coefficients: Array
    mean: Array

    def __call__(self, tasks: Array) -> Array:
        with one_thread():
            return self.mean + _matern(tasks, self.centres, self.length) @ self.coefficients


def smooth(tasks: Array, solutions: Array, weights: Array, rng: np.random.Generator) -> Smoother:
    """The fit, by weighted least squares, that best predicts each example from the others.

    The error of a prediction is its distance and not the square, so that a few examples from
    another basin do not decide the smoothness.
    """
    count = min(len(tasks), _MAX_CENTRES)
    centres = tasks[rng.choice(len(tasks), count, replace=False, p=weights / weights.sum())]
    mean, roots = np.average(solutions, axis=0, weights=weights), np.sqrt(weights)[:, None]
    targets = roots * (solutions - mean)
    fits = []
    with one_thread():
        for length in np.sqrt(tasks.shape[1]) * np.array(_LENGTHS):
            kernel = roots * _matern(tasks, centres, length)
            basis, powers = _diagonal_basis(kernel, _matern(centres, centres, length))
            features = kernel @ basis
            projections, squares = features.T @ targets, features**2
            for ridge in _RIDGES:
                gains = 1 / (powers + ridge)
                fitted = gains[:, None] * projections
                misses = np.linalg.norm(targets - features @ fitted, axis=1)
                error = roots[:, 0] @ (misses / (1 - squares @ gains))
                fits.append((error, length, basis, gains, projections))
        _, length, basis, gains, projections = min(fits, key=lambda fit: fit[0])
        return Smoother(centres, length, basis * gains @ projections, mean)


def _diagonal_basis(kernel: Array, among_centres: Array) -> tuple[Array, Array]:
    """Mixtures of the centres whose features are orthogonal, and those features' squared lengths.

    Each mixture has norm 1 in the kernel's space, so any ridge is then a division.
    """
    values, vectors = np.linalg.eigh(among_centres)
    kept = values > _MIN_EIGENVALUE
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    whitened = kernel @ whitening
    powers, rotation = np.linalg.eigh(whitened.T @ whitened)
    return whitening @ rotation, powers


def _matern(first: Array, second: Array, length: float) -> Array:
    """The Matérn 5/2 kernel."""
    from scipy.spatial.distance import cdist

    distance = cdist(first, second) * (np.sqrt(5) / length)
    return (1 + distance + distance**2 / 3) * np.exp(-distance)
