"""A file as the same labelled table that Python users pass.

Every row below the header is in the table, or is an error. Only empty rows and titles are not.
"""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.errors import UsageError
from ptme_gym.tables.cells import Column, text_of
from ptme_gym.tables.columns import find_columns, names_of, read_columns, require_columns
from ptme_gym.tables.grids import Grid, Row, grids, split_line
from ptme_gym.tables.labelled import Labelled
from ptme_gym.tables.names import Match, Names, listed

# Room for the title and the notes that instruments write above a table.
_HEADER_WITHIN = 50
_DECIMAL_COMMA_HINT = "If they have decimal commas, save the file with semicolons between columns."
# How pandas and the csv module write a missing value in a table of one column.
_LONE_MISSING_VALUE = '""'
_TOTAL = re.compile(r"\b(totals?|totale|sum|summe|suma|somme|gesamt)\b", re.IGNORECASE)
# A spreadsheet rounds the sum that it shows, and each of the values.
_SUM_TOLERANCE = 0.01


class _Candidate(NamedTuple):
    """A row that may be the header. The lowest ``rank`` is the likeliest."""

    rank: tuple[int, bool, int]
    grid: Grid
    row: Row


class _Header(NamedTuple):
    grid: Grid
    row: Row
    found: dict[Column, int]

    def taken(self, cells: list[Any]) -> list[bool]:
        """Whether each column could have its cell of a row."""
        return [column.takes(_cell(cells, place)) for column, place in self.found.items()]

    def refusal(self, row: Row, cause: str) -> UsageError:
        return UsageError(f"{self.grid.source}, row {row.number} {cause}")


def read_file(
    path: Path,
    columns: Sequence[Column],
    others: Collection[str] = (),
    more: Callable[[list[Any]], list[Column]] = lambda labels: [],
) -> Labelled:
    """The table in a CSV or .xlsx file, under the first row that names the ``columns``.

    Args:
        others: Names that are not wanted, but keep the labels that fit them better.
        more: Further columns that it must have, given its labels.
    """
    grid, top = _find_header(path, columns, others)
    labels = list(map(text_of, top.cells))
    try:
        columns = [*columns, *more(labels)]
        header = _Header(grid, top, find_columns(columns, labels, others, strict=True))
    except UsageError as error:
        raise UsageError(f"{grid.source}, row {top.number}: {error}") from None
    require_columns(Labelled(labels, labels.__getitem__, grid.source), columns, header.found)
    rows = _filled_rows(header)
    _refuse_split_values(header, rows)
    table = Labelled(
        labels,
        lambda place: np.array([_cell(row.cells, place) for row in rows], object),
        grid.source,
        [row.number for row in rows],
        mark="." if grid.delimiter == "," else "",
    )
    _refuse_total(header, table, rows[-1])
    return table


def _cell(cells: list[Any], place: int) -> Any:
    return cells[place] if place < len(cells) else ""


def _find_header(
    path: Path, columns: Sequence[Column], others: Collection[str]
) -> tuple[Grid, Row]:
    names = names_of(columns, others)
    needed = [column for column in columns if column.default is None]
    tried = [best for grid in grids(path) if (best := _best_row(grid, names, needed))]
    if not tried:
        raise UsageError(f"{path} is empty. It needs a header row with {listed(needed)}.")
    if len(sheets := {one.grid.source for one in tried if one.rank[:2] == (0, False)}) > 1:
        raise UsageError(
            f"There is a table with {listed(needed)} in {' and in '.join(sorted(sheets))}. Hide "
            "all sheets but the one that you mean, or save that one as CSV."
        )
    return min(tried, key=lambda one: one.rank)[1:]


def _best_row(grid: Grid, names: Names, needed: list[Column]) -> _Candidate | None:
    """The first row that names all the columns, or else the one that names most."""
    tried = []
    for row in islice(grid.rows(), _HEADER_WITHIN):
        if not (labels := list(filter(None, map(text_of, row.cells)))):
            continue
        hits = names.fitting(labels)
        n_missing = sum(hits.keys().isdisjoint(column.names) for column in needed)
        # A lone "Mass (on Monday)" may be a title, with the header still to come.
        is_doubtful = len(labels) == 1 and any(one[0][0] > Match.RESPELT for one in hits.values())
        tried.append(_Candidate((n_missing, is_doubtful, -len(row.cells)), grid, row))
        if not (n_missing or is_doubtful):
            break
    return min(tried, key=lambda one: one.rank, default=None)


def _filled_rows(header: _Header) -> list[Row]:
    """The rows below the header that are not empty."""
    rows, top = [], header.row
    for row in header.grid.rows():
        is_below = row.number > top.number
        is_astray = row.has_stray_quote and (is_below or len(row.lines) > 1)
        if is_astray or _count_rows_within(header, row) > is_below:
            raise header.refusal(
                row,
                'opens a quote (") that runs on over the next column or line. Close the quote in '
                "its own cell, or remove it.",
            )
        is_filled = any(cell != "" for cell in row.cells)
        if is_below and (is_filled or "".join(row.lines).strip() == _LONE_MISSING_VALUE):
            rows.append(row)
        elif row.number < top.number and is_filled and _is_data(header, row.cells):
            raise header.refusal(
                row,
                f"looks like a task, but the header is in row {top.number}. Move the header to "
                "the top, or remove that row.",
            )
    if not rows:
        raise UsageError(f"{header.grid.source} has a header but no tasks: add a row for each.")
    return rows


def _is_data(header: _Header, cells: list[Any]) -> bool:
    are_legal = (column.holds(_cell(cells, place)) for column, place in header.found.items())
    return len(cells) <= len(header.row.cells) and all(are_legal)


def _count_rows_within(header: _Header, row: Row) -> int:
    """How many of a row's several lines could be rows themselves, were two quotes not astray."""
    labels = [_cell(row.cells, at) for one, at in header.found.items() if not one.is_numeric]
    has_long_label = any("\n" in str(cell) or "\r" in str(cell) for cell in labels)
    if len(row.lines) <= 1 or (has_long_label and all(header.taken(row.cells))):
        return 0
    count = 0
    for line in row.lines:
        cells = split_line(line, header.grid.delimiter)
        taken = header.taken(cells)
        is_full = len(cells) >= len(header.row.cells)
        filled = (_cell(cells, place) != "" for place in header.found.values())
        count += all(taken) or (is_full and any(map(min, taken, filled)))
    return count


def _refuse_split_values(header: _Header, rows: list[Row]) -> None:
    """Refuse a row in which a delimiter inside a value may have shifted the columns."""
    if not header.grid.delimiter:
        return
    width = len(header.row.cells)
    named = max(place for place, name in enumerate(header.row.cells) if name) + 1
    spilling = [row for row in rows if len(row.cells) > width or any(row.cells[named:])]
    for row in spilling:
        if any(row.cells[width:]):
            cause = f"has more values than the header has columns. {_DECIMAL_COMMA_HINT}"
            raise header.refusal(row, cause)
    # Where all rows spill alike, that is the file's habit, unless each has a decimal comma.
    is_habit = len(spilling) == len(rows) and len({len(row.cells) for row in rows}) == 1
    is_habit &= not (len(rows[0].cells) > width and any(rows[0].cells[named:]))
    doubtful = [row for row in spilling if _reads_joined(header, row.cells, is_habit)]
    if doubtful and (len(doubtful) == len(rows) or not is_habit):
        raise header.refusal(
            doubtful[0],
            "has more values than the header has names, and can be read in two ways. Name every "
            f"column, or remove the extra ones. {_DECIMAL_COMMA_HINT}",
        )


def _reads_joined(header: _Header, cells: list[str], only_wanted: bool) -> bool:
    """Whether a row still makes sense if some cell and the next are taken for one value."""
    columns = {place: column for column, place in header.found.items()}
    # The columns before the joint keep their cells, and those after it get their neighbours'.
    unfit = [at for at, one in columns.items() if not one.takes(_cell(cells, at))]
    unfit_next = [at for at, one in columns.items() if not one.takes(_cell(cells, at + 1))]
    for place in range(max(unfit_next, default=0), min(unfit, default=max(columns)) + 1):
        pair = [_cell(cells, place), _cell(cells, place + 1)]
        joined = header.grid.delimiter.join(pair)
        if all(pair) and (columns[place].takes(joined) if place in columns else not only_wanted):
            return True
    return False


def _refuse_total(header: _Header, table: Labelled, last: Row) -> None:
    """Refuse a last row that is called a total, and is one."""
    wanted = set(header.found.values())
    notes = [str(cell) for place, cell in enumerate(last.cells) if place not in wanted]
    if len(table.numbers) > 1 and any(map(_TOTAL.search, notes)):
        columns = read_columns(table, header.found).items()
        numbers = [one for column, one in columns if column.is_numeric and np.isfinite(one).all()]
        are_sums = [np.isclose(one[:-1].sum(), one[-1], _SUM_TOLERANCE, 0) for one in numbers]
        if are_sums and all(are_sums):
            raise header.refusal(last, "is the total of the rows above it: remove it.")
