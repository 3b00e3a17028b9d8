"""The columns that a problem looks for in a table, and what a cell in each can mean."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.csv_writing import cell_of
from ptme_gym.core.errors import unknown_name
from ptme_gym.tables.numbers import POINT, readings

#: What a ``ResultColumn`` reads for a failure. A result that is not measured yet is NaN.
FAILED = math.inf
# What people, R and spreadsheets write for nothing.
_EMPTY_WORDS = ("", "-", "\u2013", "\u2014", "na", "n/a", "#n/a")
# Programs write these both for a failure and for nothing.
_NOT_FINITE_WORDS = ("nan", "inf", "+inf", "-inf")


@dataclass(eq=False)
class Column:
    """A column of numbers, and the base of the other kinds.

    Attributes:
        names: What a table may call it, best first, if not only ``name``.
        default: The value of every row if a table lacks the column, or None if it must be there.
        holds: Which values are legal. That settles a text with two readings if only one is.
    """

    name: str
    unit: str = ""
    names: Sequence[str] = ()
    default: float | None = None
    holds: Callable[[Array], Array] = np.isreal

    def __post_init__(self) -> None:
        self.names = self.names or [self.name]

    def __str__(self) -> str:
        return self.name + (f" ({self.unit})" if self.unit else "")

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        """The one value that a cell can mean, given the decimal ``marks``, or a ValueError."""
        if not isinstance(cell, str):
            return as_floats("The cell", [cell]).item()
        if not (numbers := readings(cell, marks)) or math.isinf(numbers[0]):
            raise ValueError(f"{cell!r} is not a number." if cell else "the value is missing.")
        if len(numbers) == 1:
            return numbers[0]
        if (legal := self.holds(np.array(numbers))).sum() == 1:
            return numbers[legal.argmax()]
        small, large = sorted(numbers, key=abs)
        raise ValueError(f"{cell} may mean {small:g} or {large:g}; write {cell}0 or {large:g}.")

    def takes(self, cell: Any) -> bool:
        """Whether a cell can stand for a legal value."""
        try:
            return self.holds(np.array([self.value(cell, POINT)]))[0]
        except ValueError:
            return False


@dataclass(eq=False)
class ResultColumn(Column):
    """Numbers, NaN or ``FAILED``. With ``nan_fails``, "nan" is one more word for a failure."""

    nan_fails: bool = False

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        word = cell.casefold() if isinstance(cell, str) else None
        if word in _EMPTY_WORDS:
            return math.nan
        if word in ("failed", "fail") or (self.nan_fails and word in _NOT_FINITE_WORDS):
            return FAILED
        if word and not readings(cell, marks):
            raise ValueError(
                f"{cell!r} is not a number. Leave the cell empty if it is not measured yet, or "
                f"write failed. Several values need a column each: {self.name}[0] and so on."
            )
        return super().value(cell, marks)


@dataclass(eq=False)
class LabelColumn(Column):
    """The labels of a Choice, read as their indices. A number in a cell is never an index."""

    labels: Sequence[Any] = ()

    @cached_property
    def _indices(self) -> dict[Any, int]:
        """The labels as they are, as text, and as our CSV files have them."""
        plain = [str(label).strip() for label in self.labels]
        forms = self.labels, plain, [cell_of(label).strip() for label in self.labels]
        return {label: index for form in forms for index, label in enumerate(form)}

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        if isinstance(cell, str | int | float) and cell in self._indices:
            return self._indices[cell]
        if not (text := text_of(cell)):
            hint = " pandas reads the labels None and NA as missing, unless keep_default_na=False."
            raise ValueError("the value is missing." + ("" if isinstance(cell, str) else hint))
        own = _spellings(text, marks if isinstance(cell, str) else POINT)
        found = {at for label, at in self._indices.items() if own & _spellings(str(label), POINT)}
        if len(found) > 1:
            both = " or ".join(repr(self.labels[index]) for index in sorted(found))
            raise ValueError(f"{text} may mean {both}; give the label as text, to the letter.")
        if not found:
            raise unknown_name("label", cell, map(str, self.labels))
        return found.pop()


@lru_cache(maxsize=1_024)
def _spellings(text: str, marks: frozenset[str]) -> set[Any]:
    """Spreadsheets and pandas turn True into TRUE, 2.0 into 2, 007 into 7, and 1.5 into 1,5."""
    words = tuple(unicodedata.normalize("NFKC", text).casefold().split())
    return {words, *readings(text, marks)}


def text_of(cell: Any) -> str:
    """A cell as text, which is "" if it is missing."""
    is_missing = not isinstance(cell, str) and str(cell) in ("None", "nan", "<NA>")
    return "" if is_missing else str(cell).strip()
