"""Named boxes, and the conversion between their own units and the unit cube."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.labels import Labelled, labelled, places
from ptme_gym.spaces.sides import INTEGER, LINEAR, LOG, SideLike, named_sides

#: Also a Gymnasium ``Box`` or a ``scipy.optimize.Bounds``.
BoundsLike = Mapping[str, SideLike] | Sequence[SideLike] | Array | Any

# Values that went through float32 may lie this far outside a bound, relative to its size.
_ROUNDING = 2e-7


class Bounds:
    """A box with named sides. ``kind`` is what messages call a point of it, such as "task".

    A point has a value for each side, and so do its *fractions*, which say how far along each side
    it lies. The *unit cube*, where searches work, has the fractions of the sides that are not
    fixed.

    Attributes:
        log, integer: Which sides are ``Log`` and ``Integer``.
        free, dim: The indices of the sides that are not fixed, and their number.
        steps: For each side of the unit cube, the width of an ``Integer``'s step, or 0.
        origin, extent: Where each side starts and how long it is, after any logarithm.
    """

    #: The names of the problem's other box, which show that arguments were swapped.
    other_names: tuple[str, ...] = ()

    def __init__(
        self,
        kind: str,
        bounds: "BoundsLike | Bounds",
        units: Mapping[str, str] | None = None,
        shape: Sequence[int] | None = None,
        dtype: str = "float32",
    ) -> None:
        if isinstance(bounds, Bounds):
            units = {**bounds.units, **(units or {})}
            bounds = bounds.as_dict()
        self._sides = sides = named_sides(kind, bounds)
        self.kind, self.dtype = kind, np.dtype(dtype)
        self.names = tuple(sides)
        self.units: dict[str, str] = {
            name: str(units[name]) for name in sides if units and name in units
        }
        self.shape = (len(sides),) if shape is None else tuple(shape)
        self.low, self.high, scales = map(np.array, zip(*sides.values(), strict=True))
        self.width = self.high - self.low
        self.log, self.integer = scales == LOG, scales == INTEGER
        self.free = np.flatnonzero(self.width > 0)
        self.dim = len(self.free)

        # Each whole number gets an equal step of its side, and a fixed value lies in the middle.
        margin = 0.5 * (self.integer | (self.width == 0))
        self.origin = self._logged(self.low) - margin
        self.extent = np.where(self.width > 0, self._logged(self.high) + margin - self.origin, 1.0)
        self.steps = (self.integer / self.extent)[self.free]
        self._is_plain = self.dim == len(sides) and bool((scales == LINEAR).all())
        self._is_unit = self._is_plain and not self.low.any() and bool((self.high == 1).all())
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        self._least = self.low - _ROUNDING * np.where(self.log, self.low, size)
        self._most = self.high + _ROUNDING * size

    @classmethod
    def of_box(cls, kind: str, box: Box) -> "Bounds":
        """The bounds of a Gymnasium space."""
        return cls(kind, box, shape=box.shape, dtype=str(box.dtype))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(self.as_dict())

    def as_dict(self) -> dict[str, tuple[Any, ...]]:
        """``{name: (low, high)}``, with "log" or "integer" as a third entry where that holds."""
        return {n: side[:2] if side.scale == LINEAR else side[:] for n, side in self._sides.items()}

    def box(self) -> Box:
        """The Gymnasium space with these bounds."""
        low, high = (side.reshape(self.shape).astype(self.dtype) for side in (self.low, self.high))
        return Box(low, high, dtype=self.dtype.type)

    def label(self, index: int) -> str:
        """An axis label such as ``distance (m)``."""
        name = self.names[index]
        return f"{name} ({self.units[name]})" if name in self.units else name

    def describe(self, point: Array) -> str:
        """``name=value`` for each side, with every digit."""
        return ", ".join(f"{n}={v!r}" for n, v in zip(self.names, point.tolist(), strict=True))

    def fractions(self, points: Array) -> Array:
        """How far along each side, from 0 to 1, points of the box lie."""
        if self._is_unit:
            return points
        if self._is_plain:
            return (points - self.low) / self.width
        return np.where(self.width > 0, (self._logged(points) - self.origin) / self.extent, 0.5)

    def to_unit(self, points: Array) -> Array:
        """Map points of the box onto the unit cube."""
        fractions = self.fractions(points)
        return fractions if self.dim == len(self) else fractions[..., self.free]

    def with_fixed(self, points: Array) -> Array:
        """Points of the unit cube as fractions of all sides. Fractions stay as they are."""
        if points.shape[-1] == len(self):
            return points
        fractions = np.full((*points.shape[:-1], len(self)), 0.5)
        fractions[..., self.free] = points
        return fractions

    def from_unit(self, points: Array) -> Array:
        """Map points of the unit cube, or fractions, onto the box, clipping any outside it."""
        if self._is_plain:
            return self.clip(points if self._is_unit else self.low + points * self.width)
        values = self.origin + self.with_fixed(points).clip(0.0, 1.0) * self.extent
        values[..., self.log] = np.exp(values[..., self.log])
        return self.clip(values)

    def snap(self, points: Array) -> Array:
        """Points of the unit cube as they are evaluated: each Integer in the middle of its step."""
        return self.to_unit(self.from_unit(points))

    def clip(self, points: Array) -> Array:
        """The nearest points of the box, whole where they must be."""
        if self._is_unit:
            return points.clip(0.0, 1.0)
        if not self._is_plain:
            points = np.where(self.integer, np.round(points) + 0.0, points)  # never -0
        return np.minimum(np.maximum(points, self.low), self.high)

    def outside(self, points: Array) -> Array:
        """Which values are NaN, or miss their bounds or a whole number by more than rounding."""
        inside = (points >= self._least) & (points <= self._most)
        if self.integer.any():
            with np.errstate(invalid="ignore"):
                inside &= ~self.integer | (np.abs(points - np.round(points)) <= _ROUNDING)
        return ~inside

    def read(self, values: Any) -> tuple[Array, bool]:
        """One point or a batch as an (n, d) array, and whether it was one, in or out of bounds.

        Labelled values are matched by name, unless no label is one of the names.
        """
        points = self._by_name(values)
        if points is None:
            points = as_floats(f"The {self.kind}", values)
        single = points.shape == self.shape or (points.ndim == 0 and len(self) == 1)
        if not single and (points.ndim == 0 or points.shape[1:] != self.shape):
            batch = ", ".join(["n", *map(str, self.shape)])
            raise UsageError(
                f"The {self.kind} has shape {points.shape}; give shape {self.shape} for one "
                f"or ({batch}) for a batch, with {_listed(self.names)}."
            )
        return points.reshape(-1, len(self)), single

    def rows(self, values: Any, *, clip: bool = False) -> tuple[Array, bool]:
        """Check one point or a batch. Return a new (n, d) array, and whether it was one point.

        A value outside the box is an error unless ``clip`` is set. NaN always is.
        """
        points, single = self.read(values)
        bad = np.isnan(points) if clip else self.outside(points)
        if bad.any():
            row, side = np.argwhere(bad)[0]
            where = "" if single else f" in row {row}"
            raise UsageError(
                f"{self.names[side]} of the {self.kind}{where} is "
                f"{self._fault(points[row, side], side)}."
            )
        return self.clip(points), single

    def one(self, values: Any, *, clip: bool = False) -> Array:
        """Check exactly one point, and return it as a (d,) array."""
        points, single = self.rows(values, clip=clip)
        if not single:
            raise UsageError(
                f"The {self.kind} has shape {points.shape}; give one, of shape {self.shape}."
            )
        return points[0]

    def _logged(self, points: Array) -> Array:
        return np.where(self.log, np.log(np.where(self.log, points, 1.0)), points)

    def _fault(self, value: float, side: int) -> str:
        low, high = self.low[side], self.high[side]
        cause = f"{value:.10g}, {'not whole' if low < value < high else 'out of bounds'}"
        number = "a whole number" if self.integer[side] else "a number"
        wanted = f"{number} from {low:.10g} to {high:.10g}" if low < high else f"{low:.10g}"
        return f"{'NaN' if np.isnan(value) else cause}: give {wanted}"

    def _by_name(self, values: Any) -> Array | None:
        """Labelled values in the order of the sides, or None to read them by position."""
        if type(values) is np.ndarray and not values.dtype.names:
            return None
        ways = labelled(values)
        if isinstance(values, list | tuple) and not ways and any(map(labelled, values)):
            return np.array([self.read(row)[0].reshape(self.shape) for row in values])
        names = {name: self.label(side) for side, name in enumerate(self.names)} if ways else {}
        for way in ways:
            found = places(way.labels, names)
            if found or isinstance(values, Mapping):
                return self._gather(way, found, isinstance(values, Mapping))
        if ways and (swapped := [one for one in ways[0].labels if one in self.other_names]):
            raise UsageError(
                f"A {self.kind} has {_listed(self.names)}, got {_listed(swapped)}. "
                "Check the order of the arguments."
            )
        return None

    def _gather(self, way: Labelled, found: dict[str, int], is_dict: bool) -> Array:
        """Fixed values may be left out, and a table may have other columns too."""
        columns = {name: as_floats(name, way.column(place)) for name, place in found.items()}
        missing = [self.names[side] for side in self.free if self.names[side] not in found]
        is_row = all(column.ndim == 0 for column in columns.values())
        if missing or (is_dict and is_row and len(found) < len(way.labels)):
            raise UsageError(
                f"A {self.kind} has {_listed(self.names)}, got {_listed(way.labels)}. "
                "Give each under its own name."
            )
        shapes = {column.shape for column in columns.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise UsageError(f"The {self.kind}'s columns have the shapes {shapes}: give (n,) each.")
        filled = [columns.get(name, low) for name, low in zip(self.names, self.low, strict=True)]
        points = np.stack(np.broadcast_arrays(*filled), axis=-1)
        return points.reshape(*points.shape[:-1], *self.shape)


def _listed(names: Sequence[Any], most: int = 12) -> str:
    return ", ".join(map(str, names[:most])) + " ..." * (len(names) > most)
