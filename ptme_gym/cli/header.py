"""Find the header of a table, and the place of each column in it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ptme_gym.cli.columns import Column
from ptme_gym.cli.records import Row, records
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.codes import listed
from ptme_gym.spaces.labels import Match, fitting, places, resembling

# Room for the title and the notes that instruments write above a table.
_HEADER_WITHIN = 50
# Where several fit equally, the first wins: in a table of one column, a comma is then decimal.
_DELIMITERS = ";\t,|\uff0c\uff1b"


@dataclass(frozen=True)
class Header:
    """``columns`` gives the place of each column that the file has."""

    delimiter: str
    record: Row
    columns: dict[Column, int]

    @property
    def width(self) -> int:
        """How many columns there are, with or without a name."""
        return len(self.record.cells)

    def cells(self, row: list[str]) -> list[tuple[Column, str]]:
        """Each column with its cell in a row."""
        return [(one, row[at] if at < len(row) else "") for one, at in self.columns.items()]


@dataclass(frozen=True)
class Words:
    """The names in a text whose header is not found yet. It does not find task_n in task_name."""

    text: str

    def __contains__(self, name: Any) -> bool:
        alone = rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"
        return name in self.text and re.search(alone, self.text) is not None


def find_header(
    path: Path, text: str, columns: Sequence[Column], others: Collection[str]
) -> Header:
    """The first row that names the columns, split by the delimiter that gives it most cells."""
    names = {column.name: column.label for column in columns}
    needed = [column.name for column in columns if column.default is None]
    tried = []
    for delimiter in _DELIMITERS:
        rows = []
        for record in islice(records(path, text, delimiter), _HEADER_WITHIN):
            hits = fitting(record.cells, names, others)
            missing = [name for name in needed if name not in hits]
            # A lone "Mass (on Monday)" may be a title, with the header still to come.
            is_lone = sum(map(bool, record.cells)) == 1
            doubtful = is_lone and any(found[0][0] > Match.RESPELT for found in hits.values())
            rows.append(((len(missing), doubtful, -len(record.cells)), missing, record, delimiter))
            if not (missing or doubtful):
                break
        tried += sorted(rows, key=lambda row: row[0])[:1]
    if not tried:
        raise UsageError(f"{path} is empty. It needs a header row with {listed(needed)}.")
    _, missing, record, delimiter = min(tried, key=lambda row: row[0])
    if missing:
        alike = resembling(
            [cell for cell in record.cells if cell not in (*names, *others)], missing
        )
        raise UsageError(
            f"{path} has no column {listed([names[name] for name in missing])}. It needs a header "
            f"row with {listed(needed)}, in any order."
            + (f" If {alike[0]!r} is {alike[1]}, rename it." if alike else "")
        )
    try:
        found = places(record.cells, names, others, strict=True)
    except UsageError as error:
        raise UsageError(f"{path}, row {record.number}: {error}") from None
    return Header(delimiter, record, {one: found[one.name] for one in columns if one.name in found})
