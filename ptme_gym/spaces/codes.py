"""The kinds of side that a box can have. Each encodes and decodes its own values.

A *value* is in own units. Its *fraction* says how far along the side it lies, from 0 to 1. Its
*code* is what searches, policies and Gymnasium see: the fraction, or for a Choice a column for
each label. The methods take arrays whose last axis is the side's one value, or its code's columns.
``nearest``, ``encode`` and ``decode`` are portable code, which the exports record.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import look_up, rank
from ptme_gym.tables.names import listed

# Values that went through float32 may lie this far from a legal one, relative to its size.
_ROUNDING = 2e-7


class Side:
    """A range of real numbers, and the base of the other kinds.

    ``low`` and ``high`` may be arrays. One object then converts many sides of its kind at once.

    Attributes:
        origin, extent: Where the side starts and how long it is, after any logarithm.
        n_codes: How many columns its code has.
        declared: The side as the user wrote it: itself, unless it is fixed.
    """

    kind = "linear"
    n_codes = 1
    #: Whether the kind takes arrays for ``low`` and ``high``.
    stacks = True

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high
        self.origin, self.extent = low, high - low
        self.declared = self
        self._slack = _ROUNDING * np.maximum(abs(low), abs(high))

    @property
    def step(self) -> float:
        """How far apart the codes of neighbouring values lie; 0 for real numbers."""
        return 0.0

    def fractions(self, values: Array) -> Array:
        return (values - self.origin) / self.extent

    def from_fractions(self, fractions: Array) -> Array:
        return self.nearest(self.origin + fractions.clip(0.0, 1.0) * self.extent)

    def encode(self, values: Array) -> Array:
        return self.fractions(values)

    def decode(self, codes: Array) -> Array:
        return self.from_fractions(codes)

    def nearest(self, values: Array) -> Array:
        """The nearest legal values."""
        return np.minimum(np.maximum(values, self.low), self.high)

    def holds(self, values: Array) -> Array:
        """Which values are legal, but for rounding."""
        return (values >= self.low - self._slack) & (values <= self.high + self._slack)

    def fault(self, value: float) -> str:
        """What is wrong with a value, and what to give."""
        cause = "not whole" if self.low < value < self.high else "out of bounds"
        return f"{'NaN' if np.isnan(value) else f'{value:.10g}, {cause}'}: give {self.wanted()}"

    def wanted(self) -> str:
        """The legal values in words."""
        return f"a number from {self.low:.10g} to {self.high:.10g}"

    def shown(self, values: Array) -> Array:
        """A copy of legal values as they stand under the side's name."""
        return values.copy()

    def stored(self) -> Any:
        """The side as files keep it."""
        return (self.low, self.high, self.kind)[: 2 if type(self) is Side else 3]


class LogSide(Side):
    """A range of positive numbers, with equal room for each decade."""

    kind = "log"

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(low, high)
        self.origin, self.extent = np.log(low), np.log(high) - np.log(low)

    def fractions(self, values: Array) -> Array:
        return super().fractions(np.log(values))

    def from_fractions(self, fractions: Array) -> Array:
        return self.nearest(np.exp(self.origin + fractions.clip(0.0, 1.0) * self.extent))

    def holds(self, values: Array) -> Array:
        return super().holds(values) & (values >= self.low * (1 - _ROUNDING))


class IntegerSide(Side):
    """Whole numbers, each in the middle of an equal step."""

    kind = "integer"

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(low, high)
        self.origin, self.extent = low - 0.5, high - low + 1

    @property
    def step(self) -> float:
        return 1 / self.extent

    def nearest(self, values: Array) -> Array:
        return super().nearest(np.round(values) + 0.0)  # never -0

    def holds(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return super().holds(values) & (np.abs(values - np.round(values)) <= _ROUNDING)

    def wanted(self) -> str:
        return super().wanted().replace("a number", "a whole number")

    def shown(self, values: Array) -> Array:
        return values.astype(int)


class LevelsSide(Side):
    """Listed numbers in ascending order, each in the middle of an equal step."""

    kind = "levels"
    stacks = False

    def __init__(self, values: Array) -> None:
        super().__init__(float(values[0]), float(values[-1]))
        self.values, self._borders = values, (values[1:] + values[:-1]) / 2

    @property
    def step(self) -> float:
        return 1 / len(self.values)

    def fractions(self, values: Array) -> Array:
        return (rank(self._borders, values) + 0.5) * self.step

    def from_fractions(self, fractions: Array) -> Array:
        count = len(self.values)
        return look_up(self.values, (fractions * count).clip(0, count - 1))

    def nearest(self, values: Array) -> Array:
        return look_up(self.values, rank(self._borders, values))

    def holds(self, values: Array) -> Array:
        levels = self.nearest(values)
        return np.abs(values - levels) <= _ROUNDING * np.abs(levels)

    def fault(self, value: float) -> str:
        return f"{value:.10g}, which it cannot be: give {self.wanted()}".replace("nan", "NaN", 1)

    def wanted(self) -> str:
        return f"one of {listed([f'{value:.10g}' for value in self.values])}"

    def shown(self, values: Array) -> Array:
        is_whole = not ((self.values % 1).any() or (values % 1).any())  # a part may lie between
        return values.astype(int if is_whole else float)

    def stored(self) -> Any:
        return {self.kind: self.values.tolist()}


class ChoiceSide(IntegerSide):
    """Labels without an order. A value is a label's index, and the largest code picks one.

    Attributes:
        indices: The index that each column of the code stands for. The columns go by the labels'
            text, so that a search cannot depend on the order in which they were listed.
    """

    kind = "choice"
    stacks = False

    def __init__(self, labels: Sequence[Any]) -> None:
        super().__init__(0.0, len(labels) - 1.0)
        self.labels, self.n_codes = tuple(labels), len(labels)
        self.indices = np.argsort([str(label) for label in labels]).astype(float)

    @property
    def step(self) -> float:
        return 1.0

    def encode(self, values: Array) -> Array:
        return (self.nearest(values) == self.indices).astype(float)

    def decode(self, codes: Array) -> Array:
        return look_up(self.indices, codes.argmax(axis=-1)[..., None])

    def wanted(self) -> str:
        return f"one of {listed(self.labels)}, or in an array its index from 0 to {self.high:g}"

    def shown(self, values: Array) -> Array:
        one_type = len({type(label) for label in self.labels}) == 1
        return np.array(self.labels, dtype=None if one_type else object)[values.astype(int)]

    def stored(self) -> Any:
        return {self.kind: list(self.labels)}


class FixedSide(Side):
    """A side with one value. Gymnasium's boxes keep a column for it; the unit cube has none."""

    kind = "fixed"
    stacks = False

    def __init__(self, declared: Side) -> None:
        super().__init__(declared.low, declared.high)
        self.declared, self.origin, self.extent = declared, self.low - 0.5, 1.0

    def fractions(self, values: Array) -> Array:
        return values.clip(0.5, 0.5)

    def wanted(self) -> str:
        (value,) = self.shown(np.array([self.low])).tolist()
        return value if isinstance(value, str) else f"{value:.10g}"

    def shown(self, values: Array) -> Array:
        return self.declared.shown(values)

    def stored(self) -> Any:
        return self.declared.stored()
