"""Read the points that users give: by position, or from dicts and tables by name."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, Side
from ptme_gym.tables.cells import Column, LabelColumn
from ptme_gym.tables.columns import find_columns, names_of, read_columns, side_by_side
from ptme_gym.tables.labelled import Labelled, labelled
from ptme_gym.tables.names import listed, texts


class NamedSides:
    """The sides of a box with their names and units. ``kind`` is what messages call a point."""

    #: The names of the problem's other box, which show that arguments were swapped.
    other_names: tuple[str, ...] = ()

    def __init__(
        self,
        kind: str,
        sides: Mapping[str, Side],
        units: Mapping[str, str],
        shape: Sequence[int] | None,
    ) -> None:
        self.kind, self.names, self.sides = kind, tuple(sides), tuple(sides.values())
        self.units = {name: str(units[name]) for name in sides if name in units}
        self.shape = (len(sides),) if shape is None else tuple(shape)
        self._has_labels = any(isinstance(s.declared, ChoiceSide) for s in self.sides)

    def __len__(self) -> int:
        return len(self.names)

    def label(self, index: int) -> str:
        """An axis label such as ``distance (m)``."""
        name = self.names[index]
        return name + (f" ({self.units[name]})" if name in self.units else "")

    def columns(self, called: Sequence[str] = (), others: Collection[str] = ()) -> list[Column]:
        """A table's column for each side, under its name or what it is ``called``.

        If a table has ``task_x``, its ``x`` is something else. ``others`` are more names in use.
        """
        taken = {*self.names, *self.other_names, *others}
        columns: list[Column] = []
        for name, usual, side in zip(self.names, called or self.names, self.sides, strict=True):
            longer = f"{self.kind}_{name}"
            while longer in taken:
                longer = f"{self.kind}_{longer}"
            default = side.low if isinstance(side, FixedSide) else None
            common = usual, self.units.get(name, ""), (longer, usual), default, side.holds
            if isinstance(side.declared, ChoiceSide):
                columns.append(LabelColumn(*common, side.declared.labels))
            else:
                columns.append(Column(*common))
        return columns

    def named(self, points: Array) -> dict[str, Any]:
        """A column for each name, or for one point a Python value. A Choice is its label."""
        rows = np.atleast_2d(points)
        columns = (side.shown(column) for side, column in zip(self.sides, rows.T, strict=True))
        entries = columns if points.ndim > 1 else (column.item() for column in columns)
        return dict(zip(self.names, entries, strict=True))

    def read(self, values: Any) -> tuple[Array, bool]:
        """One point or a batch as an (n, d) array, and whether it was one, in or out of bounds.

        Values that have names are matched by them, unless the sides have none.
        """
        points = self._by_name(values)
        if points is None:
            points = self._by_position(values)
        single = points.shape == self.shape or (points.ndim == 0 and len(self) == 1)
        if not single and (points.ndim == 0 or points.shape[1:] != self.shape):
            batch = ", ".join(["n", *map(str, self.shape)])
            raise UsageError(
                f"The {self.kind} has shape {points.shape}; give shape {self.shape} for one "
                f"or ({batch}) for a batch, with {listed(self.names)}."
            )
        return points.reshape(-1, len(self)), single

    def _by_position(self, values: Any) -> Array:
        """Numbers stand for themselves, and a text in a Choice's place for its label."""
        if self._has_labels and getattr(values, "dtype", None) != np.float64:
            values = np.array(values, dtype=object)
            if values.shape[-1:] == (len(self),) or values.size == len(self):
                rows = values.reshape(-1, len(self))
                for side, column in enumerate(self.columns()):
                    at = [row for row, one in enumerate(rows[:, side]) if isinstance(one, str)]
                    table = Labelled([column.name], [rows[at, side]].__getitem__, numbers=at)
                    rows[at, side] = read_columns(table, {column: 0})[column]
        return as_floats(f"The {self.kind}", values)

    def _by_name(self, values: Any) -> Array | None:
        """Labelled values in the order of the sides, or None to read them by position."""
        if type(values) is np.ndarray and not values.dtype.names:
            return None
        ways = labelled(values)
        if isinstance(values, list | tuple) and not ways and any(map(labelled, values)):
            return np.array([self.read(row)[0].reshape(self.shape) for row in values])
        if not ways:
            return None
        columns = self.columns()
        for way in ways:
            found = find_columns(columns, way, self.other_names)
            if found or isinstance(values, Mapping):
                return self._gather(way, columns, found, isinstance(values, Mapping))
        has_names = self.names[0] != f"{self.kind}_0"  # or else the bounds were a list
        for way in ways:
            # A table's rows may have names too, which matter only if they could be the sides'.
            may_be_sides = has_names and (way is ways[0] or len(way.labels) == len(self))
            if names_of([], self.other_names).fitting(way.labels):
                raise self._misnamed(way, "Check the order of the arguments.")
            if may_be_sides and any(map(texts, way.labels)):
                raise self._misnamed(way, "Rename them, or pass a plain array to go by position.")
        return None

    def _gather(
        self, way: Labelled, columns: list[Column], found: dict[Column, int], is_dict: bool
    ) -> Array:
        """Fixed values may be left out, and a table may have other columns too."""
        is_lacking = any(one.default is None and one not in found for one in columns)
        values = read_columns(way, found)
        is_row = all(column.ndim == 0 for column in values.values())
        if is_lacking or (is_dict and is_row and len(found) < len(way.labels)):
            raise self._misnamed(way, "Give each under its own name.")
        points = side_by_side(columns, values)
        return points.reshape(*points.shape[:-1], *self.shape)

    def _misnamed(self, way: Labelled, mend: str) -> UsageError:
        return way.error(
            f"A {self.kind} has {listed(self.names)}, got {listed(way.labels)}. {mend}"
        )
