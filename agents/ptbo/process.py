"""A Gaussian process for several outputs that share a kernel, and so one factorisation."""

from functools import cached_property

import numpy as np

from ptme_gym.agents.ptbo.frame import Inputs
from ptme_gym.agents.ptbo.kernel import (
    FLAT,
    TREND,
    Kernel,
    detrended,
    distances,
    factorised,
    freedom,
    matern,
    placed_slope,
    whitening,
)
from ptme_gym.agents.ptbo.sqp import Expansion
from ptme_gym.core.checks import Array

# An output that is predicted but for this share has no say in the stretch. It has nothing to gain,
# and following its likelihood further makes the models worse.
_EXACT = 0.003


class Process:
    """Made from the inputs alone; ``learn`` then gives it outputs, a column each.

    Args:
        noises: Each value's own variance, which is 0 for a plain reading.
    """

    def __init__(self, kernel: Kernel, inputs: Inputs, noises: Array) -> None:
        self.kernel, self.inputs, self.noises = kernel, inputs, noises
        self._points, self._dim = inputs.points, kernel.layout.n_moving
        self._placed = kernel.moved(inputs) @ kernel.axes
        self._axes = kernel.axes[: self._dim]
        self._pulled = self._placed @ self._axes.T
        own = kernel.noises(inputs.points, noises == 0)
        lower = factorised(kernel.covariance(inputs)[0], own + noises)
        self._log_determinant = np.log(lower.diagonal()).sum()
        self.whitening = whitening(lower)

    def residuals(self, values: Array) -> Array:
        """What a plane through the plain readings leaves."""
        return detrended(self.kernel.layout, self._points, values, self.noises == 0)[1]

    def loss(self, values: Array) -> Array:
        """The negative log likelihood of each column, at its likeliest amplitude."""
        variances = (self._whiten(self.residuals(values).T.copy()) ** 2).mean(axis=1) + FLAT**4
        count = freedom(self.kernel.layout, len(values))
        return count / 2 * np.log(variances) + self._log_determinant

    def learn(self, values: Array, size: float | None = None) -> None:
        """Deviations are scaled to this amplitude, or to the later rows' leave-one-out errors."""
        kernel = self.kernel
        plane, residuals = detrended(kernel.layout, self._points, values, self.noises == 0)
        self.values, self._weights = values, self.whitening.T @ (self.whitening @ residuals)
        self._constant = plane[0] + TREND * self._weights.sum(axis=0)
        self._slopes = kernel.slopes[:, None] * (self._points.T @ self._weights)
        self._slopes[: len(plane) - 1] += plane[1:]
        #: Each row's value without its noise.
        self.smoothed = values - kernel.noises(self._points)[:, None] * self._weights
        precisions = (self.whitening**2).sum(axis=0)[:, None]
        #: Each row's error when it is predicted from all others.
        self.left_out = self._weights / precisions
        squares = (self.left_out**2 * precisions)[len(values) // 2 :]
        self.sizes = np.full(1, size) if size else np.sqrt(squares.mean(axis=0)) + FLAT**2
        #: The deviation between evaluations of one solution on different plates, amid its rows.
        self.noise = np.sqrt(kernel.size("noise") + kernel.size("plates")) * self.sizes

    def noise_at(self, inputs: Inputs) -> Array:
        """As ``noise``, at each of these."""
        variances = self.kernel.noises(inputs.points) + self.kernel.size("plates")
        return np.sqrt(variances)[:, None] * self.sizes

    def stretch_slope(self, column: int) -> Array:
        """The slope of one output's loss in E, where the stretch becomes stretch @ (I + E)."""
        from scipy.linalg import lapack

        kernel, values, dim = self.kernel, self.values[:, column], self.kernel.layout.n_ordered
        residuals, placed = self.residuals(values), self._placed
        is_exact = np.median(np.abs(self.left_out[:, column])) <= _EXACT * residuals.std()
        if is_exact or residuals.std() <= FLAT * values.std() or self.noises.any():
            return np.zeros((dim, dim))
        weights = self._weights[:, column]
        weights = weights * np.sqrt(freedom(kernel.layout, len(values)) / (weights @ residuals))
        half, r = lapack.dlauum(self.whitening, lower=1)[0], distances(placed, placed)
        # The diagonal, which this doubles, has no effect.
        by_covariance = (half + half.T - np.outer(weights, weights)) / 2
        by_placed = placed_slope(by_covariance, placed, r, np.exp(-r))[:, :dim]
        stretched = kernel.moved(self.inputs)[:, :dim] @ kernel.stretch
        return stretched.T @ by_placed @ kernel.own_axes[:dim, :dim].T

    def predict(self, inputs: Inputs, with_deviations: bool) -> tuple[Array, Array]:
        """The means, and the deviations without noise or else 0."""
        near = self._near(inputs)[2]
        means = self._mean(inputs.points, near)
        spreads = self._spread(inputs.points, near)[0] if with_deviations else np.zeros(len(near))
        return means, spreads[:, None] * self.sizes

    def expand(self, inputs: Inputs, caution: Array) -> Expansion:
        """Each output's mean plus ``caution`` deviations, their slopes, and the mean's Hessian."""
        dim, count, points = self._dim, len(self._points), inputs.points
        r, decay, near, pulled = self._near(inputs)
        falls = -(1 + r) * decay / 3  # the kernel's slope, over r
        values, sums = self._mean(points, near), falls @ self._weights
        moments = falls @ (self._weights[:, :, None] * self._pulled[:, None]).reshape(count, -1)
        slopes = sums[:, :, None] * pulled[:, None] - moments.reshape(*sums.shape, dim)
        slopes += self._slopes[:dim].T
        if (added := caution * self.sizes).any():
            spread, white = self._spread(points, near)
            solved = self._whiten(white, transposed=True)
            rise = TREND * (points[:, :dim] - solved @ self._points[:, :dim])
            solved *= falls
            rise += solved @ self._pulled - solved.sum(axis=1)[:, None] * pulled
            values += spread[:, None] * added
            slopes += (rise / spread[:, None])[:, None] * added[:, None]

        def curvature(multipliers: Array) -> Array:
            bends = (multipliers @ self._weights.T) * decay / 3
            half = bends.sum(axis=1)[:, None] * pulled / 2 - bends @ self._pulled
            cross = pulled[:, :, None] * half[:, None]
            hessian = (bends @ self._squares).reshape(cross.shape) + cross + cross.swapaxes(1, 2)
            hessian += (multipliers * sums).sum(axis=1)[:, None, None] * (self._axes @ self._axes.T)
            return hessian

        return Expansion(values, slopes, curvature)

    @cached_property
    def _squares(self) -> Array:
        return (self._pulled[:, :, None] * self._pulled[:, None]).reshape(len(self._pulled), -1)

    def _near(self, inputs: Inputs) -> tuple[Array, Array, Array, Array]:
        placed = self.kernel.moved(inputs) @ self.kernel.axes
        r = distances(placed, self._placed)
        decay, near = np.exp(-r), self.kernel.level(inputs.points, self._points)
        near += matern(r, decay)
        return r, decay, near, placed @ self._axes.T

    def _mean(self, points: Array, near: Array) -> Array:
        return near @ self._weights + self._constant + points @ self._slopes

    def _spread(self, points: Array, near: Array) -> tuple[Array, Array]:
        kernel = self.kernel
        white = self._whiten(near + kernel.linear(points, self._points))
        prior = 1 + kernel.size("level") + TREND + points**2 @ kernel.slopes
        return np.sqrt(np.maximum(prior - np.einsum("ij,ij->i", white, white), FLAT**2)), white

    def _whiten(self, rows: Array, transposed: bool = False) -> Array:
        """Multiply each row by the inverse Cholesky factor, overwriting them."""
        from scipy.linalg.blas import dtrmm

        return dtrmm(1.0, self.whitening, rows.T, lower=1, trans_a=transposed, overwrite_b=1).T
