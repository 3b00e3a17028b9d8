"""The columns of a CSV file: what a cell in each can mean, and how a value is written."""

import math
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.cli.numbers import MARKS, readings
from ptme_gym.core.csv_writing import cell_of
from ptme_gym.core.errors import unknown_name
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, IntegerSide, LevelsSide, Side
from ptme_gym.spaces.rounding import unrounded

_MISSING = "the value is missing."


class Column(ABC):
    """A column under ``name``. ``label`` has its unit too.

    Attributes:
        default: The value of every row if the file lacks the column, or None if it must be there.
    """

    default: float | None = None
    #: Whether the cells are numbers, and so show the file's decimal mark.
    is_numeric = True
    #: Whether people type the cells, perhaps with another decimal mark than the other columns have.
    is_typed = False

    def __init__(self, name: str, label: str) -> None:
        self.name, self.label = name, label

    def is_like(self, cell: str) -> bool:
        """Whether a cell has the right kind of content, whatever its size."""
        return self.holds(cell)

    @abstractmethod
    def meanings(self, cell: str, marks: frozenset[str]) -> list[float]:
        """The values that a cell can stand for, given the decimal ``marks``, or a ValueError."""

    def holds(self, cell: str) -> bool:
        """Whether a cell can stand for a legal value."""
        try:
            return bool(self.meanings(cell, MARKS))
        except ValueError:
            return False


class _NumberColumn(Column):
    def __init__(self, name: str, label: str, side: Side, rounded: bool) -> None:
        super().__init__(name, label)
        self._side, self._rounded = side, rounded
        self._is_range = not isinstance(side.declared, IntegerSide | LevelsSide)

    def is_like(self, cell: str) -> bool:
        return bool(readings(cell, MARKS))

    def meanings(self, cell: str, marks: frozenset[str]) -> list[float]:
        side, numbers = self._side, readings(cell, marks)
        if not numbers:
            raise ValueError(f"{cell!r} is not a number." if cell else _MISSING)
        if legal := list(filter(self._is_legal, numbers)):
            return legal
        is_between = any(side.low < number < side.high for number in numbers)
        cause = "not whole" if isinstance(side, IntegerSide) else "no level"
        cause = cause if is_between else "out of range"
        raise ValueError(f"{cell} is {cause}; give {side.wanted()}.")

    def _is_legal(self, number: float) -> bool:
        side = self._side
        if self._is_range and side.low <= number <= side.high:
            return True
        value = np.array([number])
        return (
            math.isfinite(number)
            and side.holds(unrounded(side, value) if self._rounded else value)[0]
        )


class _LabelColumn(Column):
    is_numeric = False

    def __init__(self, name: str, label: str, labels: Sequence[Any]) -> None:
        super().__init__(name, label)
        self._texts = [str(one).strip() for one in labels]
        self._indices = {text: index for index, text in enumerate(self._texts)}
        self._indices |= {cell_of(one).strip(): index for index, one in enumerate(labels)}

    def meanings(self, cell: str, marks: frozenset[str]) -> list[float]:
        if not cell:
            raise ValueError(_MISSING)
        if cell in self._indices:
            return [self._indices[cell]]
        # A spreadsheet turns True into TRUE, 2.0 into 2, and 1.5 into 1,5.
        numbers = set(readings(cell, marks))
        found = {
            index
            for text, index in self._indices.items()
            if _folded(text) == _folded(cell) or numbers & set(readings(text, frozenset(".")))
        }
        if len(found) != 1:
            raise unknown_name("label", cell, self._texts)
        return [found.pop()]


def _folded(text: str) -> list[str]:
    return unicodedata.normalize("NFKC", text).casefold().split()


def side_columns(bounds: Bounds, names: Sequence[str], *, rounded: bool = False) -> list[Column]:
    """A column for each side, under these names. ``rounded`` allows for values that were."""
    columns: list[Column] = []
    for index, (name, side) in enumerate(zip(names, bounds.sides, strict=True)):
        label = bounds.label(index, name)
        if isinstance(side.declared, ChoiceSide):
            columns.append(_LabelColumn(name, label, side.declared.labels))
        else:
            columns.append(_NumberColumn(name, label, side, rounded))
        if isinstance(side, FixedSide):
            columns[-1].default = side.low
    return columns
