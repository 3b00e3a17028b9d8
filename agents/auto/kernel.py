"""The covariance of the Gaussian processes, and its fit by maximum likelihood.

It is Matérn 5/2 along learnt axes, plus a linear trend, a level and noise. A point is a solution
and its task in one row, less their mean. Good solutions lie along a *ridge* that moves with the
task, and kinks tend to move with it, so distances are taken after subtracting a learnt share of
that ridge. The *level* is a smooth function of the task alone, which may dwarf all the rest.
"""

from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array

#: The prior variance of the trend's coefficients. The Matérn part has 1.
TREND = 3.0
#: An output that a plane explains but for this share needs no kernel of its own.
FLAT = 1e-6
# A row for each kind of parameter: its prior's mean and deviation, what the optimiser takes for a
# step of 1, and its bounds. The scales' mean, and the turns' deviation and step, depend on the
# dimension.
_KINDS = np.array(
    [
        [-8.0, 10.0, 3.0, -22.0, 2.0],  # the log variance of the noise
        [0.5, 1.0, 0.3, 0.0, 1.2],  # the ridge's share
        [-1.0, 6.0, 3.0, -10.0, 14.0],  # the log variance of the level
        [0.5, 1.0, 0.5, -2.0, 2.5],  # the log scale of the tasks in the level
        [1.1, 1.5, 1.0, -5.0, 4.5],  # the log scale of each axis
        [0.0, 0.6, 0.3, -5.0, 5.0],  # the turns
    ]
)
# So many kinds have a single parameter. The optimiser takes this loss for 1.
_SINGLES, _LOSS_UNIT = 4, 20.0
# A fit goes on from the last one, so a few steps will do.
_STEPS = 8
_JITTER, _LEAST_VARIANCE = 1e-10, 1e-9


class Kernel(NamedTuple):
    """The parameters in one vector, by kind. Scales and turns apply after the shared stretch."""

    parameters: Array
    stretch: Array
    #: How many last columns the level depends on. With none it is a constant.
    task_dim: int = 0

    @classmethod
    def first(cls, dim: int) -> "Kernel":
        """The prior's mean."""
        return cls(_table(dim)[0], np.eye(dim))

    @property
    def dim(self) -> int:
        return len(self.stretch)

    @property
    def noise(self) -> float:
        return float(np.exp(self.parameters[0]))

    @property
    def ridge_share(self) -> float:
        return float(self.parameters[1])

    @property
    def scales(self) -> Array:
        return np.exp(self.parameters[_SINGLES : _SINGLES + self.dim])[:, None]

    @property
    def axes(self) -> Array:
        """Distances are those between the rows of ``points @ axes``."""
        return self.stretch @ self.own_axes

    @property
    def own_axes(self) -> Array:
        turns = self.parameters[_SINGLES + self.dim :].reshape(self.dim, self.dim)
        return self.scales * (np.eye(self.dim) + turns)

    @property
    def level_variance(self) -> float:
        return float(np.exp(self.parameters[2]))

    def level(self, first: Array, second: Array) -> Array:
        """The level's share of the covariance between points."""
        exponents = self._level_exponents(first, second)
        exponents += self.parameters[2]
        return np.exp(exponents, out=exponents)

    def _level_exponents(self, first: Array, second: Array) -> Array:
        exponents = _squares(*(one[:, self.dim - self.task_dim :] for one in (first, second)))
        exponents *= -np.exp(2 * self.parameters[3]) / 2
        return exponents

    def place(self, points: Array, ridge: Array) -> Array:
        """Where the points lie along the axes, given the ridge's position at each."""
        return (points - self.ridge_share * ridge) @ self.axes

    def covariance(self, points: Array, placed: Array) -> tuple[Array, Array, Array, Array]:
        """The covariance without noise, the placed points' distances r, exp(-r), and the level."""
        r, level = distances(placed, placed), self.level(points, points)
        np.fill_diagonal(r, 0.0)
        decay = np.exp(-r)
        return matern(r, decay) + level + TREND * (1 + points @ points.T), r, decay, level

    def fitted(
        self, points: Array, ridge: Array, values: Array, noises: Array | None, turns: bool
    ) -> "Kernel":
        """A more probable kernel for one output, with the ridge's position at each point.

        Args:
            noises: For a hidden output, whose scale is the kernel's own: each value's own variance.
        """
        from scipy.optimize import minimize

        residuals, (prior, widths, units, *ends) = values, _table(self.dim)
        if noises is None:
            residuals = detrended(points, values)[1]
            if residuals.std() <= FLAT * values.std():
                return self
            residuals /= residuals.std()
        bounds = np.column_stack(ends)
        bounds[_SINGLES + self.dim :] *= turns

        def loss(change: Array) -> tuple[float, Array]:
            kernel = self._replace(parameters=self.parameters + change * units)
            value, slope = kernel.surprise(points, ridge, residuals, noises)
            off = (kernel.parameters - prior) / widths
            return (value + off @ off / 2) / _LOSS_UNIT, (slope + off / widths) * units / _LOSS_UNIT

        found = minimize(
            loss,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=(bounds - self.parameters[:, None]) / units[:, None],
            options={"maxiter": _STEPS, "maxfun": _STEPS + 3},
        )
        return self._replace(parameters=self.parameters + found.x * units)

    def surprise(
        self, points: Array, ridge: Array, values: Array, noises: Array | None = None
    ) -> tuple[float, Array]:
        """The negative log likelihood at the best amplitude, and its slope in the parameters."""
        from scipy.linalg import lapack

        axes, moved = self.axes, points - self.ridge_share * ridge
        placed = moved @ axes
        covariance, r, decay, level = self.covariance(points, placed)
        lower = factorised(covariance, self.noise + (0.0 if noises is None else noises))
        log_determinant, count = np.log(lower.diagonal()).sum(), freedom(points)
        half = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        inverse = half + half.T
        np.fill_diagonal(inverse, half.diagonal())
        weights = inverse @ values
        variance = max(values @ weights / count, np.finfo(float).tiny) if noises is None else 1.0
        misfit = count * np.log(variance) if noises is None else values @ weights
        # Twice the slope in the covariance (Rasmussen and Williams, equation 5.9).
        pull = inverse - np.outer(weights / variance, weights)
        by_noise = pull.trace() / 2 * self.noise
        level *= pull
        by_placed = placed_slope(pull, placed, r, decay)
        by_axes = self.stretch.T @ (moved.T @ by_placed)
        slope = [
            [by_noise, -np.vdot(by_placed, ridge @ axes)],
            [level.sum() / 2, np.vdot(level, self._level_exponents(points, points))],
            (by_axes * self.own_axes).sum(axis=1),
            (by_axes * self.scales).ravel(),
        ]
        return misfit / 2 + log_determinant, np.concatenate(slope)


def factorised(covariance: Array, noises: Array | float) -> Array:
    """The Cholesky factor of a covariance with noise, and with as much jitter as it needs."""
    from scipy.linalg import lapack

    jitter = _JITTER
    while True:
        noisy = covariance.copy()
        noisy.flat[:: len(noisy) + 1] += noises + jitter
        lower, failed = lapack.dpotrf(noisy.T, lower=1, overwrite_a=1)
        if not failed or jitter > 1:
            return lower
        jitter *= 100


def held_out(covariance: Array, values: Array, noises: Array, used: Array) -> tuple[Array, Array]:
    """Each row's mean and variance without noise, predicted from the used rows but itself."""
    from scipy.linalg import lapack

    lower = factorised(covariance[used][:, used], noises[used])
    whitening = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
    white, precisions = whitening @ values[used], (whitening**2).sum(axis=0)
    means, variances = np.empty((2, len(values)))
    means[used] = values[used] - white @ whitening / precisions
    variances[used] = 1 / precisions - noises[used]
    others = covariance[~used][:, used] @ whitening.T
    means[~used] = others @ white
    variances[~used] = covariance.diagonal()[~used] - (others**2).sum(axis=1)
    return means, variances.clip(_LEAST_VARIANCE)


def matern(r: Array, decay: Array) -> Array:
    return (1 + r * (1 + r / 3)) * decay


def distances(first: Array, second: Array) -> Array:
    """Between each row of one and each row of the other, by a single matrix product."""
    squares = _squares(first, second)
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


def _squares(first: Array, second: Array) -> Array:
    left = np.column_stack([first, (first**2).sum(axis=1), np.ones(len(first))])
    right = np.column_stack([-2 * second, np.ones(len(second)), (second**2).sum(axis=1)])
    return left @ right.T


def detrended(points: Array, values: Array) -> tuple[Array, Array]:
    """The least-squares plane (its level first), and what it leaves: nothing of a linear output."""
    basis = np.column_stack([np.ones(len(points)), points])
    trend = np.linalg.solve(basis.T @ basis + _JITTER * np.eye(basis.shape[1]), basis.T @ values)
    return trend, values - basis @ trend


def freedom(points: Array) -> int:
    """The degrees of freedom that the trend leaves."""
    return max(len(points) - points.shape[1] - 1, 1)


def placed_slope(pull: Array, placed: Array, r: Array, decay: Array) -> Array:
    """A loss's slope in the placed points, from twice its slope in their covariance."""
    pull = pull * (1 + r) * decay
    return (pull @ placed - pull.sum(axis=1)[:, None] * placed) / 3


def _table(dim: int) -> Array:
    """The columns of ``_KINDS``, with an entry for each parameter."""
    kinds = _KINDS.copy()
    kinds[-2, 0] -= np.log(dim) / 2
    kinds[-1, 1:3] /= np.sqrt(dim)
    return np.repeat(kinds, [1] * _SINGLES + [dim, dim * dim], axis=0).T
