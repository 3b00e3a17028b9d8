"""How far the parts that are built may lie from the values that a policy gives."""

import math
from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, LogSide, Side


class Tolerances:
    """A problem's ``tolerances``. A *corner* has each of these values at one end of its tolerance.

    It is given by its *signs*: 1 or -1 for each of the ``sides``, or 0 for the nominal value.
    A corner may lie beyond the bounds, and between the legal values of a side with steps.

    Attributes:
        given: Each tolerance under its value's name, as a number or as a text such as "5%".
        sides: The places of those values in a solution.
        columns: Their places in a unit solution.
    """

    def __init__(self, given: Any, solutions: Bounds, tasks: Bounds) -> None:
        if not isinstance(given, Mapping):
            raise UsageError(
                f'tolerances must be a dict such as {{"L": "20%", "f": 5}}, got {given!r:.80}.'
            )
        for name in given:
            if name in tasks.names and name not in solutions.names:
                raise UsageError(
                    f"{name} is a task value, and tolerances are for solution values. If it is "
                    "measured with an error, have the fitness return the worse of both ends."
                )
            if name not in solutions.names:
                raise unknown_name("name in tolerances", name, solutions.names)
        self.sides = np.flatnonzero([name in given for name in solutions.names])
        self._kinds = [solutions.sides[side] for side in self.sides]
        self.given: dict[str, float | str] = {}
        self._amounts, self._shares = np.zeros((2, len(self.sides)))
        for at, kind in enumerate(self._kinds):
            name = solutions.names[self.sides[at]]
            size, is_percent = _checked(name, given[name], kind)
            self.given[name] = f"{size:.10g}%" if is_percent else size
            if is_percent:
                self._shares[at] = size / 100
            else:
                self._amounts[at] = size
        self.columns = np.searchsorted(solutions.code_sides[solutions.unit_codes], self.sides)

    def __len__(self) -> int:
        return len(self.sides)

    def all_signs(self) -> Array:
        """A row for each corner. Their number doubles with each value."""
        return np.array(list(product((-1.0, 1.0), repeat=len(self))))

    def corners(self, solutions: Array, signs: Array) -> Array:
        """Some corners of each solution in own units, of shape (solutions, corners, sides)."""
        corners = np.repeat(solutions[:, None], len(signs), axis=1)
        corners[..., self.sides] = self._moved(solutions[:, self.sides], signs)
        return corners

    def unit_corners(self, solutions: Array, signs: Array) -> Array:
        """The same for unit solutions."""
        nominal = np.empty((len(solutions), len(self)))
        for at, kind in enumerate(self._kinds):
            nominal[:, at] = _value(kind, solutions[:, self.columns[at]])
        moved = self._moved(nominal, signs)
        corners = np.repeat(solutions[:, None], len(signs), axis=1)
        for at, kind in enumerate(self._kinds):
            corners[..., self.columns[at]] = _fraction(kind, moved[..., at])
        return corners

    def _moved(self, values: Array, signs: Array) -> Array:
        sizes = self._amounts + self._shares * np.abs(values)
        return values[:, None] + signs * sizes[:, None]


def _checked(name: str, tolerance: Any, side: Side) -> tuple[float, bool]:
    """The size of a tolerance, and whether it is in percent."""
    if isinstance(side, ChoiceSide):
        raise UsageError(f"{name} is a Choice, whose labels have no tolerance: leave it out.")
    if isinstance(side, FixedSide):
        raise UsageError(
            f"{name} has a tolerance, but its bounds fix it, so no evaluation can show its effect. "
            "Give it Levels or a range that covers the tolerance."
        )
    is_percent = isinstance(tolerance, str) and tolerance.strip().endswith("%")
    size = tolerance
    if is_percent:
        try:
            size = float(tolerance.strip().removeprefix("±").removesuffix("%"))
        except ValueError:
            size = None
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 <= float(size) < math.inf:
        raise UsageError(
            f"The tolerance of {name} is {tolerance!r:.40}. Give how far it may be off either way: "
            'a number from 0 up in its own unit, or a text such as "2.5%".'
        )
    size = float(size)
    if is_percent and size >= 100:
        raise UsageError(f"The tolerance of {name} is {tolerance}: give less than 100%.")
    if not is_percent and size >= side.high - side.low:
        raise UsageError(
            f"The tolerance of {name} is {size:g} in its own unit, and its bounds are only "
            f'{side.high - side.low:g} apart. For a percentage write "{size:g}%".'
        )
    if not is_percent and isinstance(side, LogSide) and size >= side.low:
        raise UsageError(
            f"A tolerance of {size:g} would take {name} to 0 from its lower bound, {side.low:g}. "
            "Raise that bound, or give the tolerance in percent."
        )
    return size, is_percent


def _value(side: Side, fractions: Array) -> Array:
    """As ``Side.from_fractions``, but neither clipped nor rounded."""
    if isinstance(side, LevelsSide):
        return _through(side.fractions(side.values), side.values, fractions)
    values = side.origin + fractions * side.extent
    return np.exp(values) if isinstance(side, LogSide) else values


def _fraction(side: Side, values: Array) -> Array:
    if isinstance(side, LevelsSide):
        return _through(side.values, side.fractions(side.values), values)
    if isinstance(side, LogSide):
        values = values.clip(np.finfo(float).tiny)
    return side.fractions(values)


def _through(knots: Array, heights: Array, places: Array) -> Array:
    """Linear interpolation that goes on beyond the ends."""
    from scipy.interpolate import make_interp_spline

    return np.asarray(make_interp_spline(knots, heights, k=1)(places))
