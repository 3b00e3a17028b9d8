"""Sequential quadratic programming (SQP) for many small problems at once, one in each row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array

# A move limit grows while steps keep their direction, up to a multiple of the first, and halves
# when they turn back. That needs no line search, which curved limits would stall.
_GROWTH, _MOST_GROWTH = 1.6, 4.0
# A row has converged after a step this short.
_TOLERANCE = 2e-5
# At the start, a limit is taken to bind if it lies within this share of the move limit.
_NEAR = 0.25
# A step takes in so many limits for each value, those nearest to being broken.
_LIMITS_PER_VALUE = 6
# The interior-point method: its steps, the share of the duality gap that each aims to leave, and
# how near to a boundary it goes.
_INTERIOR_STEPS, _CENTRING, _TO_BOUNDARY = 10, 0.1, 0.99
# A step's equations stay well conditioned while their terms are within this factor of 1.
_FURTHEST = 1e3


class Expansion(NamedTuple):
    """The objective (column 0) and the limits around some points."""

    values: Array
    slopes: Array
    #: From a weight for each column to the Hessian of their weighted sum.
    curvature: Callable[[Array], Array]


#: From some rows' indices and points to their expansion.
Expander = Callable[[Array, Array], Expansion]


def minimise(
    expand: Expander,
    starts: Array,
    free: Array,
    weights: Array,
    radius: float,
    steps: int,
) -> Array:
    """Lower ``objective + weights @ max(limits, 0)`` within the unit cube.

    Args:
        free: The columns that may move.
        radius: How far the first step may go along each of them.
    """
    best, lowest = starts.copy(), np.full(len(starts), np.inf)
    points, rows = starts.copy(), np.arange(len(starts))
    radii, last = np.full((len(rows), 1), radius), np.zeros((len(rows), len(free)))
    multipliers, moving = np.zeros((len(rows), len(weights))), np.full(len(rows), len(free) > 0)
    for count in range(steps + 1):
        values, slopes, curvature = expand(rows, points)
        merit = values[:, 0] + values[:, 1:].clip(0.0) @ weights
        better = merit < lowest[rows]
        best[rows[better]], lowest[rows[better]] = points[better], merit[better]
        if count == steps or not moving.any():
            break
        # From here on, lengths are in move limits.
        slopes, limits = slopes[:, :, free], (values[:, 1:] / radii).clip(-_FURTHEST, _FURTHEST)
        if not count:
            multipliers = _first_multipliers(slopes, limits).clip(max=weights)
        hessian = curvature(np.column_stack([np.ones(len(rows)), multipliers]))[:, free][:, :, free]
        rows, points, radii, last, slopes, limits, hessian = (
            one[moving] for one in (rows, points, radii, last, slopes, limits, hessian)
        )
        bends, axes = np.linalg.eigh(hessian * radii[..., None])
        hessian = (axes * np.maximum(bends, 1 / _FURTHEST)[:, None]) @ axes.swapaxes(1, 2)
        low, high = ((end - points[:, free]) / radii for end in (0.0, 1.0))
        reaches = limits + np.abs(slopes[:, 1:]).sum(axis=2)
        count_near = min((reaches > 0).sum(axis=1).max(), _LIMITS_PER_VALUE * len(free))
        near = np.arange(len(rows))[:, None], np.argsort(-reaches)[:, :count_near]
        multipliers = np.zeros_like(limits)
        step, multipliers[near] = _quadratic_step(
            (slopes[:, 0], hessian),
            (limits[near], slopes[:, 1:][near], weights[near[1]]),
            (low.clip(-1.0), high.clip(max=1.0)),
        )
        points[:, free] += radii * step
        moving = np.abs(radii * step).max(axis=1) > _TOLERANCE
        turn, last = np.sign((step * last).sum(axis=1, keepdims=True)).astype(int), step
        radii = np.minimum(radii * np.array([1, _GROWTH, 0.5])[turn], _MOST_GROWTH * radius)
    return best.clip(0.0, 1.0)


def _first_multipliers(slopes: Array, limits: Array) -> Array:
    """As if the near limits shared the objective's pull, so the first step sees their curvature."""
    lengths = np.linalg.norm(slopes, axis=2) + np.finfo(float).eps
    near = limits > -_NEAR * lengths[:, 1:]
    return near * lengths[:, :1] / lengths[:, 1:] / near.sum(axis=1, keepdims=True).clip(1)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _quadratic_step(
    objective: tuple[Array, Array], limits: tuple[Array, Array, Array], box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The best step under linear limits, and their multipliers, by a primal-dual method.

    A limit may be exceeded at the cost of its weight, so there always is a solution.
    """
    (slope, hessian), (values, normals, weights), (low, high) = objective, limits, box
    count, dim = slope.shape
    sides = np.broadcast_to(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 2 * dim, dim))
    rows, values = np.concatenate([normals, sides], axis=1), np.hstack([values, -high, low])
    columns = np.ascontiguousarray(rows.swapaxes(1, 2))
    most = np.hstack([weights, np.full((count, 2 * dim), _FURTHEST * weights.max(initial=1.0))])
    step, price = np.zeros((count, dim)), np.ones(values.shape)
    slack, excess = np.maximum(-values, 0.0) + 1, np.maximum(values, 0.0) + 1 / most
    for _ in range(_INTERIOR_STEPS):
        rest = most - price
        gap = (price * slack + rest * excess).mean(axis=1, keepdims=True) / 2
        gap = _CENTRING * gap + _FURTHEST**-3
        stiffness = 1 / (slack / price + excess / rest)
        miss = values + times(rows, step) + gap / price - gap / rest
        pull = slope + times(hessian, step) + times(columns, price + stiffness * miss)
        matrix = hessian + (columns * stiffness[:, None]) @ rows
        d_step = -np.linalg.solve(matrix, pull[..., None])[..., 0]
        d_price = stiffness * (miss + times(rows, d_step))
        d_slack = (gap - slack * d_price) / price - slack
        d_excess = (gap + excess * d_price) / rest - excess
        falls = np.hstack([-d_price / price, d_price / rest, -d_slack / slack, -d_excess / excess])
        share = _TO_BOUNDARY / np.maximum(falls.max(axis=1, keepdims=True), _TO_BOUNDARY)
        step += share * d_step
        price += share * d_price
        slack += share * d_slack
        excess += share * d_excess
    return step.clip(low, high), price[:, : weights.shape[1]]
