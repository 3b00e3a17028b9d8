"""Prove that linear constraints leave every task of a box a solution, or find one that has none.

Among real values, the tasks that have a solution form a convex set, so the box's corners decide.
With Integers or Levels the box is cut into cells, until in each cell one choice of the whole values
serves all the corners.
"""

from itertools import product
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import parts
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.projection import MOST_ROUNDINGS, Block

# How many projections a proof may cost: a few seconds' worth.
_MOST_PROJECTIONS = 300_000
# A cell this small, as a share of the box, is within the rounding of its corners.
_SMALLEST_CELL = 2.0**-40
# Trials get a small share of the roundings that later projections may use, and start from random
# solutions. So constraints whose roundings are a hard puzzle are found now and not in a run.
_TRIAL_ROUNDINGS = MOST_ROUNDINGS // 20
_TRIALS = 200


class Unproven(Exception):
    """The proof would take too long."""


def unsolvable_task(block: Block, terms: Array, box: Bounds, tasks: Array | None) -> Array | None:
    """One of ``tasks``, or else of the box, that has no solution; None if they all have one.

    ``terms`` has the coefficient of each task value in each of the block's constraints.
    """
    if tasks is None:
        tasks, edges = _cells(block, terms, box)
    else:
        tasks, edges = _distinct(tasks, terms), np.empty((0, len(box)))
    count = 2 ** len(edges)
    if count > _MOST_PROJECTIONS:
        raise Unproven
    corners = np.array(list(product((0.0, 1.0), repeat=len(edges)))).reshape(count, -1) @ edges
    rng, size = np.random.default_rng(0), 1.0
    spent = 0 if len(edges) else -len(tasks)  # a table of tasks may have any length
    while len(tasks) and size > _SMALLEST_CELL:
        spent += len(tasks) * count * (count if block.n_discrete else 1)
        if spent > _MOST_PROJECTIONS:
            raise Unproven
        points = (tasks[:, None] + size * corners).reshape(-1, len(box))
        found, solved = _solve(block, points @ terms.T, rng)
        if not solved.all():
            task = box.clip(points[np.argmin(solved)])
            if _solve(block, task[None] @ terms.T, rng)[1].all():
                raise Unproven  # the point lies between the whole values of a long side
            return task
        if not block.n_discrete or not len(edges):
            break
        shifts = (points @ terms.T).reshape(len(tasks), count, -1)
        size /= 2
        tasks = tasks[~_covered(block, found, shifts)]
        tasks = (tasks[:, None] + size * corners).reshape(-1, len(box))
    return None


def _cells(block: Block, terms: Array, box: Bounds) -> tuple[Array, Array]:
    """The first corner of each cell that needs checking, and the edges that they all share."""
    # How far each task value pushes each sum towards a limit that the sum can reach.
    lowest, highest = _extremes(block, terms, box)
    has_low, has_high = (block.low > lowest)[:, None], (block.high < highest)[:, None]
    tightens = (has_high & (terms > 0) | has_low & (terms < 0)).any(axis=0)
    loosens = (has_high & (terms < 0) | has_low & (terms > 0)).any(axis=0)
    tasks = np.array([np.where(tightens & ~loosens, box.high, box.low)])  # one end is the worst

    edges: dict[tuple[float, ...], Array] = {}
    for column in np.flatnonzero(tightens & loosens):
        side, axis = box.sides[column], np.eye(len(box))[column]
        if block.n_discrete and side.step * _MOST_PROJECTIONS >= len(tasks):
            count = round(1 / side.step)  # list the side's values, if they are not too many
            offsets = side.decode((np.arange(count) + 0.5) * side.step) - side.low
            tasks = (tasks[:, None] + offsets[:, None] * axis).reshape(-1, len(box))
            tasks = _distinct(tasks, terms)
            continue
        # Task values that shift the sums in the same direction share one edge.
        first = terms[np.flatnonzero(terms[:, column])[0], column]
        direction = tuple((terms[:, column] / first).tolist())
        edges[direction] = edges.get(direction, 0.0) + np.sign(first) * box.width * axis
        tasks = tasks + (first < 0) * box.width * axis
    return tasks, np.array(list(edges.values())).reshape(-1, len(box))


def _extremes(block: Block, terms: Array, box: Bounds) -> tuple[Array, Array]:
    """The lowest and the highest value of each sum."""
    matrix = np.hstack([block.matrix, terms])
    ends = matrix * np.append(block.box_low, box.low), matrix * np.append(block.box_high, box.high)
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def _distinct(tasks: Array, terms: Array) -> Array:
    """Leave out tasks that shift the sums as an earlier one does."""
    return tasks[np.sort(np.unique(tasks @ terms.T, axis=0, return_index=True)[1])]


def _solve(block: Block, shifts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A solution for each row of shifts, and which rows have one."""
    repeated = np.tile(shifts, (1 + _TRIALS // len(shifts), 1))
    found = block.draw(len(repeated), rng)
    for rows in parts(len(found), block.numbers_per_row):
        if block.n_discrete:
            found[rows], ended = block.rounded(found[rows], repeated[rows], _TRIAL_ROUNDINGS)
            if not ended.all():
                raise Unproven
        else:
            found[rows] = block.nearest(found[rows], repeated[rows])
    return found[: len(shifts)], block.keeps(found, repeated)[: len(shifts)]


def _covered(block: Block, found: Array, shifts: Array) -> Array:
    """In which cells the whole values that were found for one corner serve all the corners."""
    n_cells, count, _ = shifts.shape
    values = np.repeat(found, count, axis=0)
    shifts = np.repeat(shifts, count, axis=0).reshape(len(values), -1)
    scales = block.scales(values) * (np.arange(values.shape[1]) >= block.n_discrete)
    serves: Any = block.keeps(block.relaxed(values, scales, shifts), shifts)
    return serves.reshape(n_cells, count, count).all(axis=2).any(axis=1)
