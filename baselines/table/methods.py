"""The local optimisers that solve one node. Each calls ``evaluate`` as it pleases."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array

# What a broken limit costs, with the cost and the limit each in units of its own spread.
_PENALTY = 10.0
# Finite differences step by this share of a side: enough for a simulator that works in float32.
_DIFFERENCE = 1e-4
# A method stops after so many iterations, or as many evaluations as those of SLSQP would take.
_ITERATIONS = 30
# SciPy needs numbers for a failed evaluation. It gets those of the start, so many spreads worse.
_FAILURE = 10.0
# SLSQP's long steps fail at a kink. That shows as a line search with more trials than a gradient
# costs, and than this. Its second run has a first step of this share of a side, and more trials.
_TRIALS, _SHORT_STEP, _SHORT_TRIALS = 3, 0.05, 5
# The values that a sweep tries along a side, as shares of its radius.
_SWEEP = np.array([-1.0, -0.5, 0.5, 1.0])


class _Backtracking(Exception):
    """Stops SLSQP in a line search that takes too long."""


@dataclass(frozen=True)
class Local:
    """One node's problem, over the real sides of the unit cube.

    Attributes:
        evaluate: (n, d) points -> (n, 1 + m) values: the cost, then the limits, which hold up to 0.
            A failed evaluation is a row of NaN. The start has not failed.
        projected: Where evaluated points were moved to, for the linear constraints.
        radius: How far from ``start`` the optimum may lie, as a share of a side.
        tolerance: The gain in cost that is not worth another step.
        linear: The linear constraints, as a matrix and its rows' lower and upper limits.
    """

    evaluate: Callable[[Array], Array]
    projected: Callable[[Array], Array]
    start: Array
    radius: float
    tolerance: float
    linear: tuple[Array, Array, Array] | None = None
    _values: dict[bytes, Array] = field(default_factory=dict)
    _slopes: dict[bytes, Array] = field(default_factory=dict)

    @property
    def resolution(self) -> float:
        """The shortest step worth taking. Near a smooth optimum the cost goes by its square."""
        return min(self.tolerance**0.5 / 8, self.radius / 4)

    def values(self, point: Array) -> Array:
        """One point's values, finite even if it fails."""
        if (key := point.tobytes()) not in self._values:
            (row,) = self.evaluate(point[None])
            self._values[key] = self.values(self.start) + _FAILURE if np.isnan(row[0]) else row
        return self._values[key]

    def slopes(self, point: Array) -> Array:
        """The values' gradients, (1 + m, d), from one batch of finite differences."""
        if (key := point.tobytes()) not in self._slopes:
            (centre,) = self.projected(point[None])
            signs = np.where(self._room(centre, 1) >= self._room(centre, -1), 1.0, -1.0)
            around = centre + _DIFFERENCE * np.diag(signs)
            rises = np.nan_to_num(self.evaluate(around) - self.values(point))
            moves = self.projected(around) - centre  # on an equality they lack a direction
            self._slopes[key] = np.linalg.lstsq(moves, rises, rcond=0.01)[0].T
        return self._slopes[key].copy()

    def minimize(self, cost: Any, start: Array, limits: Any = None, **arguments: Any) -> bool:
        """Whether SciPy converges. A method that takes ``limits`` gets the linear ones too."""
        from scipy.optimize import Bounds, LinearConstraint, minimize

        constraints = [limits] if limits and len(self.values(self.start)) > 1 else []
        if limits and self.linear:
            constraints += [LinearConstraint(*row) for row in zip(*self.linear, strict=True)]
        box = Bounds(np.zeros_like(self.start), np.ones_like(self.start))
        return minimize(cost, start, bounds=box, constraints=constraints, **arguments).success

    def _room(self, point: Array, sign: int) -> Array:
        """For a difference along each side, 0 if it stays legal, or else how far it is cut."""
        ends = point + sign * _DIFFERENCE
        room = np.minimum(np.minimum(ends, 1 - ends), 0.0)
        if self.linear:
            matrix, low, high = self.linear
            sums = (matrix @ point + sign * _DIFFERENCE * matrix.T)[:, low < high]
            gaps = np.minimum(sums - low[low < high], high[low < high] - sums)
            room = np.where(room < 0, -np.inf, gaps.min(axis=1, initial=0.0))
        return room


def merit(values: Array) -> Array:
    """The cost plus a penalty for each broken limit; infinite for a failure."""
    total = values[..., 0] + _PENALTY * values[..., 1:].clip(min=0.0).sum(axis=-1)
    return np.where(np.isnan(total), np.inf, total)


def slsqp(local: Local) -> None:
    """Sequential quadratic programming. If it fails, again from its best point with short steps."""
    if not local.slopes(local.start).any():  # on a plateau it could not move
        return sweep(local)
    lines = [[local.start]]  # the points of each line search

    def run(step: float, most_trials: int) -> bool:
        start = min(chain(*lines), key=lambda point: float(merit(local.values(point))))
        # Its first step is the gradient itself, so all values are scaled to make that no longer.
        scale = step / max(np.abs(local.slopes(start)[0]).max(), step)

        def cost(point: Array) -> float:
            if len(lines[-1]) >= max(most_trials, len(point)):
                raise _Backtracking
            lines[-1].append(point.copy())
            return scale * local.values(point)[0]

        def slope(point: Array) -> Array:
            lines.append([])
            return scale * local.slopes(point)[0]

        limits = {
            "type": "ineq",
            "fun": lambda point: -scale * local.values(point)[1:],
            "jac": lambda point: -scale * local.slopes(point)[1:],
        }
        options = {"ftol": scale * local.tolerance, "maxiter": _ITERATIONS}
        lines.append([])
        return local.minimize(cost, start, limits, jac=slope, method="SLSQP", options=options)

    for step, most_trials in [(2 * local.radius, _TRIALS), (_SHORT_STEP, _SHORT_TRIALS)]:
        with suppress(_Backtracking):
            if run(step, most_trials):
                return


def cobyqa(local: Local) -> None:
    """Quadratic models in a trust region, without gradients."""
    local.minimize(
        lambda x: local.values(x)[0],
        local.start,
        {"type": "ineq", "fun": lambda x: -local.values(x)[1:]},
        method="COBYQA",
        options={
            "initial_tr_radius": local.radius / 2,
            "final_tr_radius": local.resolution,
            "maxfev": _ITERATIONS * (len(local.start) + 1),
        },
    )


def nelder_mead(local: Local) -> None:
    """The simplex method, on the merit."""
    steps = np.where(local.start > 0.5, -local.radius, local.radius)
    simplex = np.vstack([local.start, local.start + np.diag(steps)])
    local.evaluate(simplex)  # as one batch
    local.minimize(
        lambda x: float(merit(local.values(x))),
        local.start,
        method="Nelder-Mead",
        options={
            "initial_simplex": simplex,
            "xatol": local.radius / 4,
            "fatol": local.tolerance,
            "maxfev": _ITERATIONS * len(simplex),
        },
    )


def sweep(local: Local) -> None:
    """Try a few values of one side after another, ever closer around the best merit."""
    best, radius = local.start, local.radius
    for _ in range(_ITERATIONS // len(_SWEEP)):
        before = best
        for side in range(len(best)):
            line = np.tile(best, (1 + len(_SWEEP), 1))
            line[1:, side] = (best[side] + radius * _SWEEP).clip(0.0, 1.0)
            best = line[merit(local.evaluate(line)).argmin()]
        if np.abs(best - before).max() < 0.75 * radius:  # no side's best was an outermost value
            radius /= 4
        if radius < local.resolution:
            return


METHODS = {"slsqp": slsqp, "cobyqa": cobyqa, "nelder-mead": nelder_mead, "sweep": sweep}
