"""Which tasks a picture shows. ``side`` counts all sides of a box, fixed ones too."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows, grid_cells, nearest

# Finer than a panel's pixels can show.
CURVE_POINTS = 241
MAP_POINTS = 49
# The best of fewer evaluations than this is mostly luck.
_EVALUATIONS_PER_CELL = 8
_MIN_CELLS = 5
# As many dots as a panel can carry without hiding what lies under them.
_MAX_CELLS_ON_A_LINE = 40
_MAX_CELLS = 64


def middle(bounds: Bounds) -> Array:
    """The task in the middle of the box."""
    return bounds.from_unit(np.full((1, bounds.dim), 0.5))[0]


def along(bounds: Bounds, side: int, count: int) -> Array:
    """Evenly spread values of one side, on its own scale. An Integer may have fewer."""
    unit = np.repeat(np.linspace(0, 1, count)[:, None], bounds.dim, axis=1)
    return np.unique(bounds.from_unit(unit)[:, side])


def varied(tasks: Array, side: int, values: Array) -> Array:
    """Each of the tasks with each of the values on one side: shape (values, tasks, sides)."""
    result = np.repeat(np.atleast_2d(tasks)[None], len(values), axis=0)
    result[:, :, side] = values[:, None]
    return result


def scattered(bounds: Bounds, count: int) -> Array:
    """Tasks from all over the box, the same ones every time."""
    return bounds.from_unit(np.random.default_rng(0).random((count, bounds.dim)))


def regions(bounds: Bounds, tasks: Array, count: int) -> Array:
    """For each task, which of at most ``count`` regions of the box it lies in."""
    unit = bounds.to_unit(tasks)
    if bounds.dim <= 2:
        return grid_cells(unit, int(count ** (1 / bounds.dim)))
    return nearest(np.random.default_rng(0).random((count, bounds.dim)), unit)


def best_rows(bounds: Bounds, tasks: Array, rewards: Array) -> Array:
    """The best evaluation in each region of the tasks. A failed one, NaN, never is."""
    most = _MAX_CELLS_ON_A_LINE if bounds.dim == 1 else _MAX_CELLS
    count = int(np.clip(len(tasks) // _EVALUATIONS_PER_CELL, _MIN_CELLS, most))
    if not len(tasks):
        return np.empty(0, int)
    known = np.where(np.isnan(rewards), -np.inf, rewards)
    return elite_rows(regions(bounds, tasks, count), known, count)


def describe(bounds: Bounds, task: Array, sides: list[int]) -> str:
    """Some sides of a point in words, such as ``mass = 2.5 kg, stages = 3``."""
    return ", ".join(
        f"{bounds.names[s]} = {task[s]:.4g} {bounds.units.get(bounds.names[s], '')}".rstrip()
        for s in sides
    )
