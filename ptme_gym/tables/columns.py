"""Find columns in a table by their names, and read them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.tables.cells import Column, LabelColumn, ResultColumn
from ptme_gym.tables.labelled import Labelled, require_aligned
from ptme_gym.tables.names import Match, Names, listed, resembling
from ptme_gym.tables.numbers import MARKS, decimal_mark

# A hint takes each missing name to every label, so only the first few get one.
_MOST_HINTED = 12
# "wind speed" is this much like "wind".
_HINT_CUTOFF = 0.6


def names_of(columns: Iterable[Column], others: Iterable[str] = ()) -> Names:
    """The columns' names. ``others`` are not wanted, but keep the labels that fit them better."""
    units = {name: column.unit for column in columns for name in column.names}
    return Names(dict.fromkeys(others, "") | units)


def find_columns(
    columns: Sequence[Column], table: Labelled, others: Iterable[str] = ()
) -> dict[Column, int]:
    """The place of each column that a table has."""
    fitting = names_of(columns, others).fitting(table.labels)
    found = {}
    for column in columns:
        if not (hits := next((fitting[name] for name in column.names if name in fitting), None)):
            continue
        fit, found[column] = hits[0]
        label = table.labels[found[column]]
        if fit is Match.WRONG_UNIT:
            raise table.error(
                f"There is no column {column}, and {label} has another unit. Convert its values, "
                "and rename it."
            )
        # Python's names are exact, but people who type a header may spell one in two ways.
        if len(hits) > 1 and hits[1][0] <= (max(fit, Match.RESPELT) if table.source else fit):
            raise table.error(
                f"More than one column is called {column.name}: it is there twice, as "
                f"{label!r} and {table.labels[hits[1][1]]!r}. Remove or rename one."
            )
    return found


def require_columns(table: Labelled, columns: Iterable[Column], found: dict[Column, int]) -> None:
    """Refuse a table that lacks one of the columns that have no default."""
    if missing := [one for one in columns if one not in found and one.default is None]:
        taken = set(found.values())
        spare = [label for place, label in enumerate(table.labels) if place not in taken]
        alike = resembling(spare, [one.name for one in missing[:_MOST_HINTED]], _HINT_CUTOFF)
        mend = "If {!r} is {}, rename it.".format(*alike) if alike else "Give each its own column."
        raise table.error(
            f"There is no column {listed(missing)}, only {listed(table.labels)}. {mend}"
        )


def read_columns(table: Labelled, found: Mapping[Column, int]) -> dict[Column, Array]:
    """The values of each column. A cell that has no reading, or two, is refused with its place."""
    given = {column: table.column(place) for column, place in found.items()}
    require_aligned(table={table.labels[found[column]]: one for column, one in given.items()})
    cells = {column: _cells(column, one) for column, one in given.items()}
    shown = {
        column: MARKS & {decimal_mark(cell) for cell in entries.flat if isinstance(cell, str)}
        for column, entries in cells.items()
        if entries is not None and not isinstance(column, LabelColumn)
    }
    every = frozenset().union(*shown.values())
    values = {}
    for column, place in found.items():
        if (entries := cells[column]) is None:
            values[column] = as_floats(table.where(place, None), unboxed(given[column]))
            continue
        values[column] = np.empty(entries.shape)
        for at, cell in np.ndenumerate(entries):
            cell = cell.strip() if isinstance(cell, str) else cell
            marks = shown.get(column) or _likely_marks(cell, column, every, table.mark)
            try:
                values[column][at] = column.value(cell, marks)
            except ValueError as error:
                raise UsageError(f"{table.where(place, at[0] if at else None)}: {error}") from None
    return values


def side_by_side(columns: Sequence[Column], values: Mapping[Column, Array]) -> Array:
    """The columns' values or defaults, as one row or several. One value may stand for all rows."""
    filled: list[Any] = [values.get(column, column.default) for column in columns]
    shapes = {np.shape(one) for one in filled} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise UsageError(f"The columns have the shapes {shapes}: give (n,) each.")
    shape = shapes.pop() if shapes else ()
    return np.stack([np.broadcast_to(one, shape) for one in filled], axis=-1)


def unboxed(column: Any) -> Any:
    """A column that NumPy can read, even if its cells hold vectors."""
    if getattr(column, "dtype", None) == np.dtype(object):
        return np.asarray(column).tolist()
    return column


def _cells(column: Column, given: Any) -> Array | None:
    """The cells to read one by one, or None for numbers that have no text among them."""
    if isinstance(column, LabelColumn):
        return np.asarray(given.tolist() if hasattr(given, "detach") else given, dtype=object)
    if getattr(getattr(given, "dtype", None), "kind", "O") in REAL_KINDS:
        return None
    try:
        cells = np.asarray(given, dtype=object)
    except (ValueError, RuntimeError, TypeError):  # vectors of several lengths, or tensors
        return None
    return cells if any(isinstance(cell, str) for cell in cells.flat) else None


def _likely_marks(cell: Any, column: Column, every: frozenset[str], usual: str) -> frozenset[str]:
    """The marks of a cell whose own column shows none: the other columns', or the usual one.

    A cell that has the other mark is in doubt, unless one program wrote it and those columns.
    People type the results.
    """
    if every and not isinstance(column, ResultColumn):
        return every
    likely = every or frozenset(usual)
    return likely if likely and all(mark in str(cell) for mark in likely) else MARKS
