"""Scales that even out an output with a long tail, such as a stress that grows as 1 / width^3."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array

# So wide a warp is a straight line, for values within -1 and 1.
_STRAIGHT = 1e4
# A logarithm's pole lies as far beyond the last value as these shares of the values lie before it.
_POLES = (0.25, 0.75)


@dataclass(frozen=True)
class Warp:
    """For each column: linear within ``width`` of ``centre``, and logarithmic beyond.

    It keeps the order of values, and keeps a limit at 0.
    """

    centre: Array
    width: Array

    @classmethod
    def straight(cls, count: int) -> "Warp":
        return cls(np.zeros(count), np.full(count, _STRAIGHT))

    @classmethod
    def tries(cls, values: Array) -> "Warp":
        """Those to try for each column, a row for each try.

        The first is straight. The next two stretch the low end, and the others the middle or top.
        """
        steps = np.diff(np.sort(values, axis=0), axis=0)
        step = steps.min(axis=0, where=steps > 0, initial=_STRAIGHT)

        def gaps(centre: Array, shares: tuple[float, ...]) -> Array:
            """A pole would reward a plateau, and one within a step would reward coarse readings."""
            found = np.quantile(np.abs(values - centre), shares, axis=0)
            return np.where(found < _STRAIGHT**-2, _STRAIGHT, np.maximum(found, step))

        low, middle, high = np.quantile(values, [0, 0.5, 1], axis=0)
        below, above = gaps(low, _POLES), gaps(high, _POLES)
        straight = cls.straight(values.shape[1])
        centres = np.vstack([straight.centre, low - below, middle, high + above])
        return cls(centres, np.vstack([straight.width, below / 2, gaps(middle, (0.5,)), above / 2]))

    @property
    def is_straight(self) -> Array:
        return np.asarray(self.width == _STRAIGHT)

    def __getitem__(self, at: Any) -> "Warp":
        return Warp(self.centre[at], self.width[at])

    def __call__(self, values: Array) -> Array:
        warped = np.arcsinh((values - self.centre) / self.width) - self._zero
        return np.hypot(self.width, self.centre) * warped

    def slope(self, values: Array) -> Array:
        """The derivative, which is 1 at 0."""
        return np.hypot(self.width, self.centre) / np.hypot(self.width, values - self.centre)

    def undo(self, warped: Array) -> Array:
        with np.errstate(over="ignore"):
            unit = np.hypot(self.width, self.centre)
            return self.centre + self.width * np.sinh(warped / unit + self._zero)

    @property
    def _zero(self) -> Array:
        return np.arcsinh(-self.centre / self.width)
