"""Users' tables and rows in one form. The libraries that made them are never imported."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import partial
from itertools import combinations
from typing import Any

from ptme_gym.core.errors import UsageError


@dataclasses.dataclass(frozen=True)
class Labelled:
    """Labels, and the function from a label's place to its value or its column.

    Attributes:
        source: What messages call the file, if the table came from one.
        numbers: Each row's number in that file, as a spreadsheet shows it.
        mark: The decimal mark of texts that show none, or "" if it may be either.
    """

    labels: list[Any]
    column: Callable[[int], Any]
    source: str = ""
    numbers: Sequence[int] = ()
    mark: str = "."

    def error(self, message: str) -> UsageError:
        """An error that names the file, if there is one."""
        return UsageError(f"{self.source}: {message}" if self.source else message)

    def where(self, place: int, row: int | None) -> str:
        """A cell in words. A lone value has no row."""
        cell = str(self.labels[place])
        if row is not None:
            cell = f"row {self.numbers[row] if self.numbers else row}, column {cell}"
        return f"{self.source}, {cell}" if self.source else cell


def labelled(values: Any) -> list[Labelled]:
    """The ways in which a dict, table, series, record or named tuple has labels, best first."""
    if isinstance(values, Labelled):
        return [values]
    if is_list_of_dicts(values):
        labels = list(dict.fromkeys(key for row in values for key in row))
        return [Labelled(labels, lambda place: [row.get(labels[place]) for row in values])]
    if hasattr(values, "data_vars"):  # an xarray Dataset
        return [_by_key(values, values.variables)]
    if isinstance(values, Mapping):
        return [_by_key(values, values)]
    if names := getattr(getattr(values, "dtype", None), "names", None):  # NumPy's records
        return [_by_key(values, names)]
    if hasattr(values, "iloc"):
        return _of_pandas(values)
    if hasattr(values, "get_level_values"):
        return [_of_columns(_index_columns(values))]
    if hasattr(values, "coords"):  # xarray
        return _of_xarray(values)
    if hasattr(values, "_fields"):  # named tuples, and SQLAlchemy's rows
        return [_of_columns(zip(values._fields, values, strict=True))]
    if dataclasses.is_dataclass(values):
        return [_of_columns((f.name, getattr(values, f.name)) for f in dataclasses.fields(values))]
    if hasattr(values, "to_frame"):  # a Polars series
        return labelled(
            values.struct.unnest() if hasattr(values.dtype, "fields") else values.to_frame()
        )
    if isinstance(values, Sized):
        for attribute in ("column_names", "colnames", "columns"):  # Arrow, Astropy, Polars
            if hasattr(values, attribute):
                return [_by_key(values, getattr(values, attribute))]
        if callable(keys := getattr(values, "keys", None)):  # sqlite3's rows
            return [_by_key(values, keys())]
    return []


def is_list_of_dicts(values: Any) -> bool:
    """Whether these are rows, each with its own keys."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(isinstance(row, Mapping) for row in values)


def _of_pandas(values: Any) -> list[Labelled]:
    """A table or a column, with any columns that went into its index; a row, or a table's rows."""
    rows = Labelled(list(values.index), values.iloc.__getitem__)
    own = [(values.name, values)] if values.ndim == 1 else list(values.items())
    taken = [label for label, _ in own]
    columns = _of_columns(
        own + [one for one in _index_columns(values.index) if one[0] not in taken]
    )
    return [rows, columns] if values.ndim == 1 else [columns, rows]


def _index_columns(index: Any) -> list[tuple[Any, Any]]:
    named = [(name, level) for level, name in enumerate(index.names) if name is not None]
    return [(name, index.get_level_values(level)) for name, level in named]


def _of_columns(pairs: Iterable[tuple[Any, Any]]) -> Labelled:
    listed = list(pairs)
    return Labelled([label for label, _ in listed], lambda place: listed[place][1])


def _by_key(values: Any, keys: Any) -> Labelled:
    labels = list(keys)
    return Labelled(labels, lambda place: values[labels[place]])


def _of_xarray(array: Any) -> list[Labelled]:
    """By each coordinate along a dimension, whatever it is called; or as one column."""
    ways = [
        Labelled(_decoded(coordinate.values.tolist()), partial(_slice, array, dim))
        for dim in array.dims[::-1]
        for coordinate in array.coords.values()
        if coordinate.dims == (dim,)
    ]
    return [*ways, _of_columns([(array.name, array), *array.coords.items()])]


def _decoded(labels: list[Any]) -> list[Any]:
    """NetCDF files hold their texts as bytes."""
    return [one.decode(errors="replace") if isinstance(one, bytes) else one for one in labels]


def _slice(array: Any, dim: str, place: int) -> Any:
    return array.isel({dim: place})


def require_aligned(**tables: Any) -> None:
    """Refuse indexed tables and columns, also inside dicts, that have a row in different places.

    Rows are paired by position, which goes wrong after one of them was sorted or filtered.
    """
    distinct: dict[str, Any] = {}
    for name, index in _indexes(tables):
        if not any(index.equals(other) for other in distinct.values()):
            distinct[name] = index
    for (first, one), (second, other) in combinations(distinct.items(), 2):
        if len(one) != len(other):
            continue
        shared = set(one) & set(other)
        # A new series counts from 0, which says nothing about the rows that it goes with.
        is_new = any(list(index) == list(range(len(index))) for index in (one, other))
        moved = any(a != b and a in shared for a, b in zip(one, other, strict=True))
        if moved and (not is_new or set(one) == set(other)):
            raise UsageError(
                f"{first} and {second} have rows of the same index in different orders. Put their "
                "rows in one order, or pass .to_numpy() to pair them as they stand."
            )


def _indexes(tables: Mapping[Any, Any], inside: str = "") -> Iterator[tuple[str, Any]]:
    for key, table in tables.items():
        name = f"{inside}[{key!r}]" if inside else str(key)
        if hasattr(table, "iloc"):
            yield name, table.index
        elif isinstance(table, Mapping):
            yield from _indexes(table, name)
        elif hasattr(table, "indexes") and table.dims and table.dims[0] in table.indexes:
            yield name, table.indexes[table.dims[0]]
