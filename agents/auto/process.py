"""A Gaussian process for several outputs that share a kernel, and so one factorisation."""

from collections.abc import Callable

import numpy as np

from ptme_gym.agents.auto.kernel import (
    FLAT,
    TREND,
    Kernel,
    detrended,
    distances,
    factorised,
    freedom,
    matern,
    placed_slope,
)
from ptme_gym.agents.auto.sqp import Expansion
from ptme_gym.core.checks import Array

_LEAST_VARIANCE = 1e-12
# An output that is predicted but for this share has no say in the stretch. It has nothing to gain,
# and following its likelihood further makes the models worse.
_EXACT = 0.003
# Slopes are measured on so many rows. One below this may be nothing but rounding.
_SLOPE_ROWS, _LEAST_SLOPE = 32, 1e-4


class Process:
    """Made from the points alone; ``learn`` then gives it outputs, a column each.

    Args:
        ridge: From points to the ridge's position on their tasks.
        dim: How many leading columns are the solution. Slopes are taken along those.
        noises: For a hidden output, whose scale is the kernel's own: each value's own variance.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Array,
        ridge: Callable[[Array], Array],
        dim: int,
        noises: Array | None = None,
    ) -> None:
        from scipy.linalg import lapack

        self.kernel, self.points, self._ridge, self._dim = kernel, points, ridge, dim
        self._axes = kernel.axes
        self._placed = kernel.place(points, ridge(points))
        self._pulled = self._placed @ self._axes[:dim].T
        self._metric = self._axes[:dim] @ self._axes[:dim].T
        self.noises, covariance = noises, kernel.covariance(points, self._placed)[0]
        lower = factorised(covariance, kernel.noise + (0.0 if noises is None else noises))
        self._log_determinant = np.log(lower.diagonal()).sum()
        self._whitening = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]

    def surprise(self, residuals: Array) -> Array:
        """The negative log likelihood of each detrended column."""
        variances = (self._whiten(residuals.T.copy()) ** 2).mean(axis=1) + np.finfo(float).tiny
        return freedom(self.points) / 2 * np.log(variances) + self._log_determinant

    def learn(self, values: Array, inflation: float) -> None:
        """Deviations are scaled to the later rows' leave-one-out errors, times ``inflation``."""
        self._trend, residuals = detrended(self.points, values)
        in_turn = self._whitening @ residuals
        self._weights = self._whitening.T @ in_turn
        self._trend += self._kernel_trend()
        left_out = self._weights / np.linalg.norm(self._whitening, axis=0)[:, None]
        sizes = np.sqrt((left_out[len(values) // 2 :] ** 2).mean(axis=0)) + np.finfo(float).tiny
        #: Each row's error when it is predicted from the earlier rows, in unscaled deviations.
        self.errors = in_turn / sizes
        self.sizes = inflation * sizes

    def learn_hidden(self, values: Array, scale: float) -> None:
        """Take a hidden output's values, and predict it divided by ``scale``."""
        self._weights = self._whitening.T @ (self._whitening @ values[:, None]) / scale
        self._trend = self._kernel_trend()
        self.sizes = np.array([1 / scale])

    def steepen(self) -> Array:
        """Magnify each output to a slope of at least 1 at the latest rows, and return the factors.

        A level that the task sets, or noise, makes an output look steeper than it is.
        """
        slopes = self.expand(self.points[-_SLOPE_ROWS:], np.zeros(len(self.sizes))).slopes
        factors = 1 / np.sqrt((slopes**2).sum(axis=2).mean(axis=0)).clip(_LEAST_SLOPE, 1.0)
        for part in (self._weights, self._trend, self.sizes):
            part *= factors
        return factors

    def stretch_slope(self, values: Array) -> Array:
        """The slope of one output's surprise in E, where the stretch becomes stretch @ (I + E)."""
        from scipy.linalg import lapack

        residuals, placed = detrended(self.points, values)[1], self._placed
        white, size = self._whitening @ residuals, residuals.std()
        weights = white @ self._whitening
        left_out = weights / (self._whitening**2).sum(axis=0)
        if size <= FLAT * values.std() or np.median(np.abs(left_out)) < _EXACT * size:
            return np.zeros_like(self._axes)
        half, r = lapack.dlauum(self._whitening, lower=1)[0], distances(placed, placed)
        weights *= np.sqrt(freedom(self.points) / (white @ white))
        # The diagonal, which this doubles, has no effect.
        by_placed = placed_slope(half + half.T - np.outer(weights, weights), placed, r, np.exp(-r))
        moved = self.points - self.kernel.ridge_share * self._ridge(self.points)
        return (moved @ self.kernel.stretch).T @ by_placed @ self.kernel.own_axes.T

    def mean(self, points: Array) -> Array:
        return self._mean(points, self._near(points)[2])

    def deviation(self, points: Array, noisy: bool = False) -> Array:
        """Of the outputs themselves, or with ``noisy`` of one evaluation."""
        spread = self._spread(points, self._near(points)[2])[0]
        return np.sqrt(spread**2 + noisy * self.kernel.noise)[:, None] * self.sizes

    def slope_covariance(self, points: Array) -> Array:
        """Over the deviation, this stands in for the deviation's Hessian near the points."""
        r, decay, _, pulled = self._near(points)
        features = (-(1 + r) * decay / 3)[:, None] * (pulled[:, :, None] - self._pulled.T)
        features += TREND * self.points[:, : self._dim].T
        white = self._whiten(features.reshape(-1, len(self.points))).reshape(features.shape)
        return self._metric / 3 + TREND * np.eye(self._dim) - white @ white.swapaxes(1, 2)

    def expand(self, points: Array, caution: Array, covariance: Array | float = 0.0) -> Expansion:
        """Each output's mean plus ``caution`` deviations, with derivatives along the solution."""
        dim, count = self._dim, len(self.points)
        r, decay, near, pulled = self._near(points)
        falls = -(1 + r) * decay / 3  # the kernel's slope, over r
        values, sums = self._mean(points, near), falls @ self._weights
        moments = falls @ (self._weights[:, :, None] * self._pulled[:, None]).reshape(count, -1)
        slopes = sums[:, :, None] * pulled[:, None] - moments.reshape(len(points), -1, dim)
        slopes += self._trend[1 : 1 + dim].T
        added, spread = caution * self.sizes, np.ones(len(points))
        if caution.any():
            spread, white = self._spread(points, near)
            solved = self._whiten(white, transposed=True)
            rise = TREND * (points[:, :dim] - solved @ self.points[:, :dim])
            solved *= falls
            rise += solved @ self._pulled - solved.sum(axis=1)[:, None] * pulled
            values += spread[:, None] * added
            slopes += (rise / spread[:, None])[:, None] * added[:, None]

        def curvature(multipliers: Array) -> Array:
            bends = (multipliers @ self._weights.T) * decay / 3
            squares = (self._pulled[:, :, None] * self._pulled[:, None]).reshape(count, -1)
            half = bends.sum(axis=1)[:, None] * pulled / 2 - bends @ self._pulled
            cross = pulled[:, :, None] * half[:, None]
            hessian = (bends @ squares).reshape(cross.shape) + cross + cross.swapaxes(1, 2)
            hessian += (multipliers * sums).sum(axis=1)[:, None, None] * self._metric
            return hessian + covariance * (multipliers @ added / spread)[:, None, None]

        return Expansion(values, slopes, curvature)

    def _kernel_trend(self) -> Array:
        """The plane that the kernel's linear part adds to the mean."""
        return TREND * np.vstack([self._weights.sum(axis=0), self.points.T @ self._weights])

    def _near(self, points: Array) -> tuple[Array, Array, Array, Array]:
        placed = self.kernel.place(points, self._ridge(points))
        r = distances(placed, self._placed)
        decay, near = np.exp(-r), self.kernel.level(points, self.points)
        near += matern(r, decay)
        return r, decay, near, placed @ self._axes[: self._dim].T

    def _mean(self, points: Array, near: Array) -> Array:
        return near @ self._weights + self._trend[0] + points @ self._trend[1:]

    def _spread(self, points: Array, near: Array) -> tuple[Array, Array]:
        white = self._whiten(near + TREND * (1 + points @ self.points.T))
        prior = 1 + self.kernel.level_variance + TREND * (1 + (points**2).sum(axis=1))
        variances = prior - np.einsum("ij,ij->i", white, white)
        return np.sqrt(np.maximum(variances, _LEAST_VARIANCE)), white

    def _whiten(self, rows: Array, transposed: bool = False) -> Array:
        """Multiply each row by the inverse Cholesky factor, overwriting them."""
        from scipy.linalg.blas import dtrmm

        return dtrmm(1.0, self._whitening, rows.T, lower=1, trans_a=transposed, overwrite_b=1).T
