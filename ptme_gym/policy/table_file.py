"""An exported lookup table, read back and interpolated as the manual tells a controller to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.portable import in_parts
from ptme_gym.evaluation.record import column_names
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.rounding import leeways, mended, within
from ptme_gym.tables.cells import Column
from ptme_gym.tables.columns import find_columns, read_columns, side_by_side
from ptme_gym.tables.files import read_file
from ptme_gym.tables.labelled import Labelled


@dataclass(frozen=True)
class LookupTable:
    """Solutions on a grid of tasks, all in own units. Call it with a batch of tasks.

    It interpolates linearly along each task value, and holds the end values beyond the breakpoints.
    Whole values are then rounded, and a Choice gets the label whose nodes weigh most. A task that
    draws on a node without a solution gets NaN.

    Attributes:
        axes: The ascending breakpoints of each task value.
        solutions: A row for each of ``nodes_of(axes)``, which is NaN if it has no solution.
        box: The solution's bounds.
    """

    axes: list[Array]
    solutions: Array
    box: Bounds

    def __call__(self, tasks: Array) -> Array:
        return in_parts(self._interpolated, tasks, self.n_corners * len(self.box))

    @property
    def n_corners(self) -> int:
        """How many nodes a task draws on at most."""
        return 2 ** sum(len(axis) > 1 for axis in self.axes)

    def corners(self, tasks: Array) -> tuple[Array, Array]:
        """The indices of the nodes around each task, and their weights."""
        nodes = np.zeros((len(tasks), 1), np.intp)
        weights = np.ones(nodes.shape)
        for axis, column in zip(self.axes, tasks.T[..., None], strict=True):
            if len(axis) > 1:
                cell = axis[1:-1].searchsorted(column)
                share = ((column - axis[cell]) / np.diff(axis)[cell]).clip(0.0, 1.0)
                nodes = nodes * len(axis) + cell
                nodes = np.hstack([nodes, nodes + 1])
                weights = np.hstack([weights * (1 - share), weights * share])
        return nodes, weights

    def _interpolated(self, tasks: Array) -> Array:
        nodes, weights = self.corners(tasks)
        # Blending differences leaves a value that all corners share as it is, to the last digit.
        nearest = self.solutions[nodes[np.arange(len(tasks)), weights.argmax(axis=1)]]
        around = np.where(weights[..., None] > 0, self.solutions[nodes], nearest[:, None])
        found = nearest + np.einsum("ij,ijk->ik", weights, around - nearest[:, None])
        is_empty = np.isnan(found).any(axis=1, keepdims=True)
        for at, side in enumerate(self.box.sides):
            if isinstance(side, ChoiceSide):
                votes = np.einsum("ij,ijk->ik", weights, side.encode(around[..., [at]]))
                found[:, [at]] = side.decode(votes)
        return np.where(is_empty, np.nan, self.box.clip(found))


def nodes_of(axes: list[Array]) -> Array:
    """All combinations, with the last axis changing fastest. NumPy's grids end at 32 axes."""
    lengths = [len(axis) for axis in axes]
    places = np.arange(math.prod(lengths))
    return np.column_stack(
        [axis[places // math.prod(lengths[at + 1 :]) % len(axis)] for at, axis in enumerate(axes)]
    )


def read_table(path: Path, spaces: Spaces) -> Callable[[Array], Array]:
    """The function from a batch of tasks to their solutions that a table's file stands for.

    Rows that fill a grid, in any order, give a ``LookupTable``. Any others are a list, as is
    exported for a finite set of tasks. Its function refuses a task that has no row.

    Raises:
        UsageError: The file cannot be read, or it is not a table of this problem.
    """
    table, tasks, solutions = _rows(path, spaces)
    nodes, firsts, owners = np.unique(tasks, axis=0, return_index=True, return_inverse=True)
    twins = firsts[owners.ravel()]
    differs = ~np.isclose(solutions, solutions[twins], 0, 0, equal_nan=True).all(axis=1)
    if differs.any():
        row = int(differs.argmax())
        raise table.error(
            f"Rows {table.numbers[twins[row]]} and {table.numbers[row]} give two solutions for "
            f"{spaces.task.describe(tasks[row])}. Remove one, or check that the table was "
            "exported for this problem."
        )
    axes = [
        np.sort(side.indices) if isinstance(side, ChoiceSide) else np.unique(column)
        for side, column in zip(spaces.task.sides, nodes.T, strict=True)
    ]
    if len(nodes) == math.prod(map(len, axes)):
        return LookupTable(axes, solutions[firsts], spaces.solution)
    present = set(map(tuple, nodes.tolist()))
    missing = next(node for node in product(*axes) if node not in present)
    gap = f"{table.source} has no row for the node {spaces.task.describe(np.array(missing))}"
    return partial(_looked_up, spaces.task, tasks, solutions, gap)


def _rows(path: Path, spaces: Spaces) -> tuple[Labelled, Array, Array]:
    """A file's table, and each row's task and solution."""
    boxes = spaces.task, spaces.solution
    task_columns, solution_columns = map(Bounds.columns, boxes, column_names(*boxes, []))
    table = read_file(path, task_columns + solution_columns)
    found = find_columns(task_columns + solution_columns, table)
    cells = [table.column(found[column]) for column in solution_columns if column in found]
    is_filled = (np.array(cells) != "").any(axis=0)
    if not is_filled.any():
        raise table.error("No row has a solution. Export the table again.")

    # All columns are read together, since one's numbers may show another's decimal mark. For that,
    # an empty row borrows the first solution.
    lenders = np.where(is_filled, np.arange(len(is_filled)), is_filled.argmax())
    places = {found[column] for column in solution_columns if column in found}
    values = read_columns(
        replace(table, column=lambda at: table.column(at)[lenders if at in places else ...]), found
    )

    def points(box: Bounds, columns: list[Column]) -> Array:
        rows = mended(box, side_by_side(columns, values))
        if (outside := box.outside(rows)).any():
            row, at = np.argwhere(outside)[0]
            raise UsageError(
                f"{table.where(found[columns[at]], row)}: {box.fault(at, rows[row, at], None)} "
                "Check that the table was exported for this problem."
            )
        return rows

    tasks = points(spaces.task, task_columns)
    solutions = np.where(is_filled[:, None], points(spaces.solution, solution_columns), np.nan)
    return table, tasks, solutions


def _looked_up(box: Bounds, listed: Array, solutions: Array, gap: str, tasks: Array) -> Array:
    """The solution of the nearest row whose task each of ``tasks`` could have been rounded to."""
    rows = np.full(len(tasks), -1)
    distances = np.full(len(tasks), np.inf)
    for row, near in enumerate(within(listed, leeways(box, listed), tasks)):
        own = abs(box.fractions(tasks[near]) - box.fractions(listed[[row]])).sum(axis=1)
        rows[near[own < distances[near]]] = row
        distances[near] = np.minimum(distances[near], own)
    if (rows < 0).any():
        raise UsageError(
            f"{gap}, so it is not a full grid, and cannot be interpolated at "
            f"{box.describe(tasks[rows.argmin()])}. Add the missing rows, or give only tasks that "
            "have one."
        )
    return solutions[rows]
