"""Read the labels on users' tables and rows, without importing the libraries that made them."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.errors import UsageError


class Labelled(NamedTuple):
    """Labels, and the function from a label's place to its value or its column."""

    labels: list[Any]
    column: Callable[[int], Any]


def labelled(values: Any) -> list[Labelled]:
    """The ways in which a dict, table, series, record or named tuple has labels, best first."""
    if isinstance(values, Mapping):
        return [_by_key(values, values)]
    if names := getattr(getattr(values, "dtype", None), "names", None):  # NumPy's records
        return [_by_key(values, names)]
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        return [Labelled(list(values._fields), values.__getitem__)]
    if hasattr(values, "iloc"):  # pandas: a row, a column, a table, or a table on its side
        rows = Labelled(list(values.index), values.iloc.__getitem__)
        if values.ndim == 1:
            return [rows, Labelled([values.name], lambda _: values)]
        return [Labelled(list(values.columns), lambda place: values.iloc[:, place]), rows]
    for attribute in ("column_names", "colnames", "columns"):  # Arrow, Astropy, Polars
        if hasattr(values, attribute):
            return [_by_key(values, getattr(values, attribute))]
    if hasattr(values, "coords"):  # xarray
        return [_along(values, dim) for dim in reversed(values.dims) if dim in values.coords]
    return []


def _by_key(values: Any, keys: Any) -> Labelled:
    labels = list(keys)
    return Labelled(labels, lambda place: values[labels[place]])


def _along(array: Any, dim: str) -> Labelled:
    return Labelled(array[dim].values.tolist(), lambda place: array.isel({dim: place}))


def places(labels: list[Any], names: Mapping[str, str]) -> dict[str, int]:
    """Where each name is among the labels. ``names`` gives each one's label with its unit.

    A name that is not there to the letter may differ in case and spacing, or have its unit.
    """
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        for part in set(label) if isinstance(label, tuple) else [label]:  # several header rows
            if not isinstance(part, str):
                continue
            table, key = (exact, part) if part in names else (loose, _loosely(part))
            table.setdefault(key, []).append(place)
    found = {}
    for name, with_unit in names.items():
        hits = exact.get(name) or loose.pop(_loosely(name), None) or loose.get(_loosely(with_unit))
        if hits and len(hits) > 1:
            raise UsageError(f"More than one column is called {name}: remove all but one.")
        if hits:
            found[name] = hits[0]
    return found


def _loosely(label: str) -> str:
    return re.sub(r"[\s_()\[\]-]+", "_", label).strip("_").casefold()


def require_aligned(**tables: Any) -> None:
    """Refuse pandas objects that have the same rows in different orders, as after sorting one."""
    indexed = [(name, table.index) for name, table in tables.items() if hasattr(table, "iloc")]
    for place, (first, one) in enumerate(indexed):
        for second, other in indexed[:place]:
            if len(one) == len(other) and not np.array_equal(one, other) and set(one) == set(other):
                raise UsageError(
                    f"{second} and {first} have the same index in different orders. Put their rows "
                    "in one order, or pass .to_numpy() to pair them as they stand."
                )
