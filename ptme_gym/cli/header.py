"""Find the header of a table, and the column of each task dimension in it."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ptme_gym.cli.records import Record, records
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import csv_text
from ptme_gym.spaces.bounds import Bounds

# Room for the title and the notes that instruments write above a table.
_HEADER_WITHIN = 50
# Where several fit equally, the first wins: in a table of one column, a comma is then decimal.
_DELIMITERS = ";\t,|\uff0c\uff1b"
# Milli and mega, pico and peta: the letter's case is all that tells them apart.
_CASED_PREFIXES = "mMpP"


@dataclass(frozen=True)
class Header:
    """``columns`` maps each side of the task to its column. A fixed side may have none."""

    delimiter: str
    record: Record
    columns: dict[int, int]

    @property
    def width(self) -> int:
        """How many columns there are, with or without a name."""
        return len(self.record.cells)


def find_header(path: Path, text: str, bounds: Bounds, other_names: Collection[str]) -> Header:
    """The first row that names the task, split by the delimiter that gives it most columns."""
    needed = [side for side in range(len(bounds)) if bounds.low[side] < bounds.high[side]]
    found, fewest_missing = [], needed
    for delimiter in _DELIMITERS:
        for record in islice(records(path, text, delimiter), _HEADER_WITHIN):
            hits = [_columns(record.cells, bounds, s, other_names) for s in range(len(bounds))]
            missing = [side for side in needed if not hits[side]]
            fewest_missing = min(fewest_missing, missing, key=len)
            if not missing:
                found.append((delimiter, record, hits))
                break
    if not found:
        raise UsageError(
            f"{path} has no column {', '.join(map(bounds.label, fewest_missing))}. It needs a "
            f"header row with {', '.join(bounds.names[side] for side in needed)}, in any order."
        )
    delimiter, record, hits = max(found, key=lambda header: len(header[1].cells))
    for name, columns in zip(bounds.names, hits, strict=True):
        if len(columns) > 1:
            raise UsageError(
                f"{path}, row {record.number} has the column {name} twice: remove one."
            )
    return Header(delimiter, record, {side: hit[0] for side, hit in enumerate(hits) if hit})


def _columns(cells: list[str], bounds: Bounds, side: int, others: Collection[str]) -> list[int]:
    """Where a row has a side's name, alone or with its unit. Twins must be spelt exactly."""
    name, unit = bounds.names[side], bounds.units.get(bounds.names[side], "")
    spellings = [name, *([f"{name} ({unit})", f"{name} [{unit}]"] if unit else [])]
    if sum(_key(other) == _key(name) for other in (*bounds.names, *others)) > 1:
        exact = {form.strip() for text in spellings for form in (text, csv_text(text))}
        if columns := [column for column, cell in enumerate(cells) if cell in exact]:
            return columns
        if sum(_key(other) == _key(name) for other in bounds.names) > 1:
            return []
    keys = set(map(_key, spellings))
    return [
        column
        for column, cell in enumerate(cells)
        if _key(cell) in keys and not _has_other_prefix(cell, unit)
    ]


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).replace("\u2212", "-")
    return re.sub(r"[\s_-]+", "_", plain.strip("' \t\r\n")).casefold()


def _has_other_prefix(cell: str, unit: str) -> bool:
    """Whether a column is in MW where the problem has mW, or the like."""
    if len(unit) < 2 or unit[0] not in _CASED_PREFIXES:
        return False
    other = unit[0].swapcase() + unit[1:]
    return cell.endswith((f"({other})", f"[{other}]"))
