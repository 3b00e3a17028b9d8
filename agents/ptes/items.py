"""Tables of parallel arrays, so that one NumPy call works on all experts or all evaluations."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import Array

# ``multiply`` copies a matrix for each vector only up to this many numbers in all.
_MAX_COPIED = 2**20


@dataclass
class Items:
    """Arrays of equal length, one row an item. ``key`` names the item, or what it belongs to."""

    key: Array

    def __len__(self) -> int:
        return len(self.key)

    def take(self, rows: Array) -> Self:
        """A new table of the rows that an index array or a mask selects."""
        return type(self)(**self._columns(rows))

    def keep(self, rows: Array) -> None:
        """Drop all but the selected rows."""
        vars(self).update(self._columns(rows))

    def _columns(self, rows: Array) -> dict[str, Array]:
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        return {name: column.take(rows, 0) for name, column in vars(self).items()}

    def extend(self, other: Self) -> None:
        """Append the rows of another table."""
        for name, column in vars(other).items():
            setattr(self, name, np.concatenate([getattr(self, name), column]))

    def find(self, keys: Array) -> Array:
        """The row of each key, or -1. The table's keys must be ascending."""
        if not len(self):
            return np.full(len(keys), -1)
        rows = np.minimum(self.key.searchsorted(keys), len(self) - 1)
        return np.where(self.key[rows] == keys, rows, -1)

    def state(self) -> dict[str, Any]:
        """A copy of every column."""
        return {name: column.copy() for name, column in vars(self).items()}

    def restore(self, state: dict[str, Any]) -> None:
        """The inverse of ``state``. A column that an older file lacks is filled with zeros."""
        for name, column in vars(self).items():
            zeros = np.zeros((len(state["key"]), *column.shape[1:]))
            setattr(self, name, np.array(state.get(name, zeros), dtype=column.dtype))


def multiply(vectors: Array, matrices: Array, rows: Array) -> Array:
    """``vectors[i] @ matrices[rows[i]]`` for every i."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    if len(rows) * matrices.shape[1] * matrices.shape[2] <= _MAX_COPIED:
        return np.matmul(vectors[:, None, :], matrices.take(rows, 0))[:, 0]
    result = np.empty((len(rows), matrices.shape[2]))
    for row in np.unique(rows):
        chosen = np.flatnonzero(rows == row)
        result[chosen] = vectors[chosen] @ matrices[row]
    return result
