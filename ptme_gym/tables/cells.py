"""The columns that a problem looks for in a table, and what a cell in each can mean."""

import math
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.csv_writing import cell_of
from ptme_gym.core.errors import unknown_name
from ptme_gym.tables.numbers import POINT, readings

#: What a ``ResultColumn`` reads for a result that is not measured yet, and for one that failed.
EMPTY = math.nan
FAILED = math.inf
_FAILED_WORDS = ("failed", "fail")
# What people, R and spreadsheets write for nothing.
_EMPTY_WORDS = ("", "-", "\u2013", "\u2014", "na", "n/a", "#n/a")
# Programs write these both for a failure and for nothing.
_NOT_FINITE_WORDS = ("nan", "inf", "+inf", "-inf")
# The likely labels among the texts that pandas reads as missing.
_LOST_BY_PANDAS = frozenset(("none", "na", "n/a", "nan", "null"))
_MISSING = "the value is missing."
_DIGITS = re.compile(r"\d[\d.]*")


class Column(ABC):
    """A column under the first of its ``names`` that a table has.

    Attributes:
        name: The one of them that messages use.
        default: The value of every row if a table lacks the column, or None if it must be there.
    """

    default: float | None = None
    #: Whether the cells are numbers, and so show the table's decimal mark.
    is_numeric = True
    #: Whether people type the cells, perhaps with another decimal mark than the other columns have.
    is_typed = False

    def __init__(self, names: Sequence[str], unit: str = "") -> None:
        self.names = names
        self.name = names[0]
        self.unit = unit

    def __str__(self) -> str:
        return self.name + (f" ({self.unit})" if self.unit else "")

    @abstractmethod
    def value(self, cell: Any, marks: frozenset[str]) -> float:
        """The one value that a cell can mean, given the decimal ``marks``, or a ValueError."""

    def takes(self, cell: Any) -> bool:
        """Whether a cell has the right kind of content, whatever its size."""
        try:
            self.value(cell, POINT)
        except ValueError:
            return False
        return True

    def holds(self, cell: Any) -> bool:
        """Whether a cell can stand for a legal value."""
        return self.takes(cell)


class NumberColumn(Column):
    """Numbers. Where a text has two readings, ``holds`` may say that only one is legal."""

    def __init__(self, names: Sequence[str], unit: str, holds: Callable[[Array], Array]) -> None:
        super().__init__(names, unit)
        self._holds = holds

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        if not isinstance(cell, str):
            return as_floats("The cell", [cell]).item()
        numbers = readings(cell, marks)
        if not numbers or math.isinf(numbers[0]):
            raise ValueError(self._no_number(cell))
        if len(numbers) == 1:
            return numbers[0]
        if (legal := self._holds(np.array(numbers))).sum() == 1:
            return numbers[legal.argmax()]
        small, large = sorted(numbers, key=abs)
        raise ValueError(
            f"{cell} may mean {small:g} or {large:g}; write it as {cell}0 or as {large:g}."
        )

    def holds(self, cell: Any) -> bool:
        return self.takes(cell) and self._holds(np.array([self.value(cell, POINT)]))[0]

    def _no_number(self, cell: str) -> str:
        return f"{cell!r} is not a number." if cell else _MISSING


class ResultColumn(NumberColumn):
    """Numbers, ``EMPTY`` or ``FAILED``. With ``nan_fails``, "nan" is a word for a failure."""

    is_typed = True

    def __init__(self, names: Sequence[str], unit: str, nan_fails: bool) -> None:
        super().__init__(names, unit, np.isreal)
        self._failures = _FAILED_WORDS + _NOT_FINITE_WORDS if nan_fails else _FAILED_WORDS

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        word = cell.casefold() if isinstance(cell, str) else None
        if word in _EMPTY_WORDS:
            return EMPTY
        return FAILED if word in self._failures else super().value(cell, marks)

    def _no_number(self, cell: str) -> str:
        mend = f"Leave the cell empty if it is not measured yet, or write {_FAILED_WORDS[0]}."
        if len(_DIGITS.findall(cell)) > 1:
            mend += f" Several values need a column each: {self.name}[0], {self.name}[1] ..."
        return f"{cell!r} is not a number. {mend}"


class LabelColumn(Column):
    """The labels of a Choice, read as their indices. A number in a cell is never an index."""

    is_numeric = False

    def __init__(self, names: Sequence[str], unit: str, labels: Sequence[Any]) -> None:
        super().__init__(names, unit)
        self._texts = [str(label).strip() for label in labels]
        self._respelt: dict[tuple[str, frozenset[str]], set[int]] = {}
        self._indices: dict[Any, int] = {}
        for forms in (labels, self._texts, [cell_of(label).strip() for label in labels]):
            self._indices |= {form: index for index, form in enumerate(forms)}

    def value(self, cell: Any, marks: frozenset[str]) -> float:
        if isinstance(cell, str | int | float) and cell in self._indices:
            return self._indices[cell]
        if not (text := text_of(cell)):
            lost = [label for label in self._texts if label.casefold() in _LOST_BY_PANDAS]
            if lost and not isinstance(cell, str):
                raise ValueError(
                    f"{_MISSING} If it was {lost[0]!r}, give pandas keep_default_na=False."
                )
            raise ValueError(_MISSING)
        key = text, marks if isinstance(cell, str) else POINT
        found = self._respelt[key] = self._respelt.get(key) or self._alike(*key)
        if len(found) > 1:
            both = " or ".join(repr(self._texts[index]) for index in sorted(found))
            raise ValueError(f"{text} may mean {both}; give the label as text, to the letter.")
        if not found:
            raise unknown_name("label", cell, self._texts)
        return min(found)

    def _alike(self, text: str, marks: frozenset[str]) -> set[int]:
        """Spreadsheets and pandas turn True into TRUE, 2.0 into 2, 007 into 7, and 1.5 into 1,5."""
        numbers = set(readings(text, marks))
        return {
            index
            for form, index in self._indices.items()
            if _folded(str(form)) == _folded(text) or numbers & set(readings(str(form), POINT))
        }


def text_of(cell: Any) -> str:
    """A cell as text: "" if it is missing, and 7 for the 7.0 that a library made of it."""
    if isinstance(cell, str):
        return cell.strip()
    is_missing = cell is None or str(cell) in ("nan", "<NA>", "NaT")
    return "" if is_missing else str(cell).removesuffix(".0")


def _folded(text: str) -> list[str]:
    return unicodedata.normalize("NFKC", text).casefold().split()
