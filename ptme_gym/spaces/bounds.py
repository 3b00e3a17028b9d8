"""Named boxes, and the conversion between their own units and the unit cube."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, IntegerSide, LogSide, Side
from ptme_gym.spaces.reading import NamedSides
from ptme_gym.spaces.sides import SideLike, named_sides

#: Also a Gymnasium ``Box`` or a ``scipy.optimize.Bounds``.
BoundsLike = Mapping[str, SideLike] | Sequence[SideLike] | Array | Any

# Which columns a conversion reads or writes: one for each side, or those of the codes.
_SIDES, _CODES = range(2)


class Bounds(NamedSides):
    """A box with named sides.

    A *point* has a value for each side, and so do its *fractions*. Its *codes* are those of all
    sides in a row, as Gymnasium sees them. The *unit cube*, where searches and policies work, has
    the codes of the sides that are not fixed. ``codes.py`` explains fractions and codes.
    ``clip``, ``to_unit`` and ``from_unit`` are portable code, which the exports record.

    Attributes:
        log, integer: Which sides have a logarithmic scale, and which hold whole numbers.
        free: The indices of the sides that are not fixed.
        origin, extent: Where each side starts and how long it is, after any logarithm.
        code_sides: The side that each code belongs to.
        unit_codes, dim: The indices of the codes that make up the unit cube, and their number.
        steps: For each column of the unit cube, how far apart its legal values lie, or 0.
        choices: The columns of the unit cube that each Choice has.
    """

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
        super().__init__(kind, named_sides(kind, bounds), units or {}, shape)
        sides, self.dtype = self.sides, np.dtype(dtype)
        table = np.array([(s.low, s.high, s.origin, s.extent, s.step) for s in sides], float)
        self.low, self.high, self.origin, self.extent, steps = table.T.copy()
        self.width = self.high - self.low
        self.log = np.array([type(side) is LogSide for side in sides])
        self.integer = np.array([isinstance(s.declared, IntegerSide) for s in sides])
        self.free = np.flatnonzero([type(side) is not FixedSide for side in sides])

        self.code_sides = np.repeat(np.arange(len(sides)), [side.n_codes for side in sides])
        self.unit_codes = np.flatnonzero(np.isin(self.code_sides, self.free))
        owners = self.code_sides[self.unit_codes]
        self.dim, self.steps = len(owners), steps[owners]
        self.choices = tuple(
            np.flatnonzero(owners == i) for i, side in enumerate(sides) if type(side) is ChoiceSide
        )
        self._groups = self._grouped()
        grouped = zip(*(columns for _, columns in self._groups), strict=True)
        self._ungrouped = [np.concatenate(columns).argsort() for columns in grouped]
        self._is_unit = all(type(s) is Side and (s.low, s.high) == (0, 1) for s in sides)

    @classmethod
    def of_box(cls, kind: str, box: Box) -> "Bounds":
        """The bounds of a Gymnasium space."""
        return cls(kind, box, shape=box.shape, dtype=str(box.dtype))

    def __repr__(self) -> str:
        return repr(self.as_dict())

    def as_dict(self) -> dict[str, Any]:
        """Each side under its name, as JSON values that the constructor takes."""
        return {name: side.stored() for name, side in zip(self.names, self.sides, strict=True)}

    def box(self) -> Box:
        """The Gymnasium space with these bounds."""
        low, high = (side.reshape(self.shape).astype(self.dtype) for side in (self.low, self.high))
        return Box(low, high, dtype=self.dtype.type)

    def describe(self, point: Array) -> str:
        """``name=value`` for each side, with every digit."""
        return ", ".join(f"{name}={value!r}" for name, value in self.named(point).items())

    def fractions(self, points: Array) -> Array:
        """How far along each side, from 0 to 1, points of the box lie."""
        return points if self._is_unit else self._convert("fractions", points)

    def from_fractions(self, fractions: Array) -> Array:
        """The inverse of ``fractions``, clipping any outside 0 to 1."""
        return self._convert("from_fractions", fractions)

    def to_codes(self, points: Array) -> Array:
        """The codes of points of the box."""
        return points if self._is_unit else self._convert("encode", points, to=_CODES)

    def from_codes(self, codes: Array) -> Array:
        """The inverse of ``to_codes``, clipping any outside 0 to 1."""
        return codes.clip(0.0, 1.0) if self._is_unit else self._convert("decode", codes, _CODES)

    def to_unit(self, points: Array) -> Array:
        """Map points of the box onto the unit cube."""
        codes = self.to_codes(points)
        return codes if len(self.free) == len(self) else codes[..., self.unit_codes]

    def from_unit(self, points: Array) -> Array:
        """Map points of the unit cube onto the box, clipping any outside it."""
        return self.from_codes(self.unit_to_codes(points))

    def unit_to_codes(self, points: Array) -> Array:
        """Points of the unit cube, with the codes of the fixed sides put in."""
        if len(self.free) == len(self):
            return points
        places = np.full(len(self.code_sides), self.dim)
        places[self.unit_codes] = np.arange(self.dim)
        middle = 0.5 + 0 * (points > 0).sum(axis=-1)[..., None]  # np.full is not portable
        return np.concatenate([points, middle], axis=-1).take(places, axis=-1)

    def snap(self, points: Array) -> Array:
        """Points of the unit cube as they are evaluated: on a step's middle, or on one label."""
        return self.to_unit(self.from_unit(points))

    def clip(self, points: Array) -> Array:
        """The nearest legal points."""
        return self._convert("nearest", points)

    def outside(self, points: Array) -> Array:
        """Which values are NaN, or miss the legal ones by more than rounding."""
        return self._convert("holds", points) == 0

    def rows(self, values: Any, *, clip: bool = False) -> tuple[Array, bool]:
        """Check one point or a batch. Return a new (n, d) array, and whether it was one point.

        A value outside the box is an error unless ``clip`` is set. NaN always is.
        """
        points, single = self.read(values)
        bad = np.isnan(points) if clip else self.outside(points)
        if bad.any():
            row, side = np.argwhere(bad)[0]
            raise UsageError(self.fault(side, points[row, side], None if single else row))
        return self.clip(points), single

    def fault(self, side: int, value: float, row: int | None) -> str:
        """What is wrong with a value of one side, and what to give."""
        where = "" if row is None else f" in row {row}"
        return f"{self.names[side]} of the {self.kind}{where} is {self.sides[side].fault(value)}."

    def one(self, values: Any, *, clip: bool = False) -> Array:
        """Check exactly one point, and return it as a (d,) array."""
        is_plain = type(values) is np.ndarray and values.dtype.kind == "f"
        if clip and is_plain and values.shape == self.shape:  # as every step's action is
            point = values.astype(np.float64).ravel()
            if not math.isnan(sum(point.tolist())):
                return self.clip(point)
        points, single = self.rows(values, clip=clip)
        if not single:
            raise UsageError(
                f"The {self.kind} has shape {points.shape}; give one, of shape {self.shape}."
            )
        return points[0]

    def _grouped(self) -> list[tuple[Side, tuple[Array, Array]]]:
        """Sides that convert together, with their columns among the sides and among the codes."""
        members: dict[Any, list[int]] = {}
        for index, side in enumerate(self.sides):
            members.setdefault(type(side) if side.stacks else side, []).append(index)
        return [
            (
                key(self.low[at], self.high[at]) if isinstance(key, type) else key,
                (np.array(at), np.flatnonzero(np.isin(self.code_sides, at))),
            )
            for key, at in members.items()
        ]

    def _convert(self, method: str, points: Array, of: int = _SIDES, to: int = _SIDES) -> Array:
        """Have each side apply its ``method`` to its own columns."""
        if len(self._groups) == 1:
            return getattr(self._groups[0][0], method)(points)
        parts = [getattr(side, method)(points[..., at[of]]) for side, at in self._groups]
        return np.concatenate(parts, axis=-1).take(self._ungrouped[to], axis=-1)
