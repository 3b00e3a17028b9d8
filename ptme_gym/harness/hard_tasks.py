"""The tasks on which a policy is likeliest to fail: corners, and those that it is doubted on."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows, nearest
from ptme_gym.spaces.codes import ChoiceSide
from ptme_gym.spaces.tasks import sobol_rows

#: Why a task was chosen.
CORNER, DOUBTED, SPREAD, GIVEN = "corner", "doubted", "spread", "given"
# Tasks are chosen from at least so many corners, and so many others.
_CANDIDATES = 512
# Corners take at most this share of the tasks, since a policy can also fail between them.
_CORNER_SHARE = 2 / 3
# The most doubted tasks lie side by side. So each must lead a region, of so many for each task.
_REGIONS = 4
# Candidates reach this share beyond the box before they are clipped, so that some lie on its edges.
_OVERHANG = 0.05
# No agent can have this seed, and so have learnt on these tasks.
_SEED = 2**32


def candidates(problem: Problem, count: int, axes: Sequence[Array] = ()) -> tuple[Array, Array]:
    """The corners of the tasks that occur, and many others to choose ``count`` from.

    Args:
        axes: A table's breakpoints. Half of the others then lie midway between them.
    """
    bounds, size = problem.task_bounds, max(_CANDIDATES, _REGIONS * count)
    if (rows := problem.task_source.occurring) is not None:
        return candidates_among(bounds, rows, count)
    fractions = np.full((size, len(bounds)), 0.5)
    fractions[:, bounds.free] = sobol_rows(0, size, len(bounds.free), _SEED)
    others = bounds.from_fractions(fractions + _OVERHANG * (2 * fractions - 1))
    for axis, values in zip(axes, others[size // 2 :].T, strict=False):
        is_between = (axis[0] < values) & (values < axis[-1]) & ~np.isin(values, axis)
        above = axis.searchsorted(values[is_between])
        values[is_between] = (axis[above - 1] + axis[above]) / 2
    return _box_corners(bounds), bounds.clip(others)


def candidates_among(bounds: Bounds, rows: Array, count: int) -> tuple[Array, Array]:
    """The same for a table of tasks, whose corners are the rows nearest to those of the box."""
    outermost = nearest(bounds.to_unit(rows), bounds.to_unit(_box_corners(bounds)))
    return rows[outermost], without_repeats(rows)[: max(_CANDIDATES, _REGIONS * count)]


def hardest(
    bounds: Bounds,
    corners: Array,
    others: Array,
    count: int,
    doubt: Callable[[Array], Array] | None,
) -> tuple[Array, list[str]]:
    """At most ``count`` different tasks, and why each. With no ``doubt``, the first ones."""
    corners = without_repeats(corners)
    if len(corners) > (most := math.ceil(_CORNER_SHARE * count)) and doubt:
        corners = corners[np.argsort(-doubt(corners), kind="stable")]
    corners = corners[:most]
    others = without_repeats(np.vstack([corners, others]))[len(corners) :]
    if len(others) > (rest := count - len(corners)) > 0 and doubt:
        ranks = np.argsort(np.argsort(doubt(others), kind="stable")).astype(float)
        unit = bounds.to_unit(others)
        middles = unit[: _REGIONS * rest]
        leaders = elite_rows(nearest(middles, unit), ranks, len(middles))
        others = others[leaders[np.argsort(-ranks[leaders])]]
    others = others[:rest]
    kinds = [CORNER] * len(corners) + [DOUBTED if doubt else SPREAD] * len(others)
    return np.vstack([corners, others]), kinds


def some_corners(ends: Sequence[Sequence[float]], most: int) -> Array:
    """Combinations of one of each of the ``ends``: the lowest, the highest, then in no order."""
    rng = np.random.default_rng(0)
    if math.prod(map(len, ends)) <= _CANDIDATES:
        rows = rng.permutation(np.array(list(product(*ends)), float))
    else:
        rows = np.column_stack([rng.choice(values, most) for values in ends])
    return without_repeats(np.vstack([[*map(min, ends)], [*map(max, ends)], rows]))[:most]


def without_repeats(rows: Array) -> Array:
    """The first of each set of equal rows, in their order."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _box_corners(bounds: Bounds) -> Array:
    """Each label of a Choice is one of its ends."""
    ends = [
        side.indices.tolist() if isinstance(side, ChoiceSide) else sorted({side.low, side.high})
        for side in bounds.sides
    ]
    return some_corners(ends, _CANDIDATES)
