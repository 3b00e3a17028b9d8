"""Read the points that users give: by position, or from dicts and tables by name."""

import warnings
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import MAX_SOLUTION_DIM, Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, Side, listed
from ptme_gym.spaces.labels import Labelled, fitting, labelled, places, require_aligned, resembling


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

    def label(self, index: int, called: str = "") -> str:
        """An axis label such as ``distance (m)``, for a side under its name or another."""
        name = self.names[index]
        return (called or name) + (f" ({self.units[name]})" if name in self.units else "")

    def names_in(self, labels: Container[Any]) -> list[str]:
        """What a table calls the sides. If it has ``task_x``, its ``x`` is something else."""
        called = []
        for name in self.names:
            longer = f"{self.kind}_{name}"
            while longer in self.names or longer in self.other_names:
                longer = f"{self.kind}_{longer}"
            called.append(longer if longer in labels else name)
        return called

    def places(self, labels: list[Any]) -> dict[str, int]:
        """Where the sides are among a table's labels."""
        for name, header in zip(self.names, self.names_in(set(labels)), strict=True):
            if header != name:
                labels = [{name: None, header: name}.get(label, label) for label in labels]
        names = {name: self.label(side) for side, name in enumerate(self.names)}
        return places(labels, names, self.other_names)

    def named(self, points: Array) -> dict[str, Any]:
        """A column for each name, or for one point a Python value. A Choice is its label."""
        rows = np.atleast_2d(points)
        columns = (side.shown(column) for side, column in zip(self.sides, rows.T, strict=True))
        entries = columns if points.ndim > 1 else (column.item() for column in columns)
        return dict(zip(self.names, entries, strict=True))

    def read(self, values: Any) -> tuple[Array, bool]:
        """One point or a batch as an (n, d) array, and whether it was one, in or out of bounds.

        Labelled values are matched by name, unless no label resembles one of the names.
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
                for (row, side), entry in np.ndenumerate(rows):
                    if isinstance(entry, str):
                        rows[row, side] = self.sides[side].read(self.names[side], entry).item()
        return as_floats(f"The {self.kind}", values)

    def _by_name(self, values: Any) -> Array | None:
        """Labelled values in the order of the sides, or None to read them by position."""
        if type(values) is np.ndarray and not values.dtype.names:
            return None
        ways = labelled(values)
        if isinstance(values, list | tuple) and not ways and any(map(labelled, values)):
            return np.array([self.read(row)[0].reshape(self.shape) for row in values])
        for way in ways:
            if (found := self.places(way.labels)) or isinstance(values, Mapping):
                return self._gather(way, found, isinstance(values, Mapping))
        if ways:
            self._check_foreign_labels(ways)
        return None

    def _check_foreign_labels(self, ways: list[Labelled]) -> None:
        """Refuse to read values by position if their labels may be meant for the names."""
        labels = [label for way in ways for label in way.labels[:MAX_SOLUTION_DIM]]
        if swapped := fitting(labels, {name: name for name in self.other_names}):
            raise UsageError(
                f"A {self.kind} has {listed(self.names)}, got {listed(list(swapped))}. "
                "Check the order of the arguments."
            )
        if self.names[0] == f"{self.kind}_0":  # the bounds were a list, so order is all there is
            return
        if alike := resembling(labels, self.names):
            raise UsageError(
                f"A {self.kind} has {listed(self.names)}, got {alike[0]}. If that is {alike[1]}, "
                "rename it. To have the values read by position, pass a plain array."
            )
        if texts := [label for label in ways[0].labels if isinstance(label, str) and label]:
            warnings.warn(
                f"The {self.kind} has the labels {listed(texts)}, and is read by position as "
                f"{listed(self.names)}. Rename them, or pass a plain array.",
                stacklevel=1,
            )

    def _gather(self, way: Labelled, found: dict[str, int], is_dict: bool) -> Array:
        """Fixed values may be left out, and a table may have other columns too."""
        sides = dict(zip(self.names, self.sides, strict=True))
        given = {name: way.column(place) for name, place in found.items()}
        require_aligned(**given)
        columns = {name: sides[name].read(name, column) for name, column in given.items()}
        missing = [n for n, side in sides.items() if not (n in found or type(side) is FixedSide)]
        is_row = all(column.ndim == 0 for column in columns.values())
        if missing or (is_dict and is_row and len(found) < len(way.labels)):
            raise UsageError(
                f"A {self.kind} has {listed(self.names)}, got {listed(way.labels)}. "
                "Give each under its own name."
            )
        shapes = {column.shape for column in columns.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise UsageError(f"The {self.kind}'s columns have the shapes {shapes}: give (n,) each.")
        filled = [columns.get(name, side.low) for name, side in sides.items()]
        points = np.stack(np.broadcast_arrays(*filled), axis=-1)
        return points.reshape(*points.shape[:-1], *self.shape)
