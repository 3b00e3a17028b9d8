"""A file as the same labelled table that Python users pass.

Every row below the header is in the table, or is an error. Only empty rows and titles are not.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ptme_gym.core.errors import UsageError
from ptme_gym.tables.cells import Column, text_of
from ptme_gym.tables.columns import find_columns, names_of, require_columns
from ptme_gym.tables.grids import Grid, Row, grids, split_line
from ptme_gym.tables.labelled import Labelled
from ptme_gym.tables.names import Match, listed
from ptme_gym.tables.numbers import MARKS, POINT, readings

# Room for the title and the notes that instruments write above a table.
_HEADER_WITHIN = 50
# How pandas and the csv module write a missing value in a table of one column.
_LONE_MISSING_VALUE = '""'
_TOTAL = re.compile(r"\b(total[se]?|sum|summe|suma|somme|gesamt)\b", re.IGNORECASE)
# A spreadsheet rounds the sum that it shows, and each of the values.
_SUM_TOLERANCE = 0.01
_DECIMAL_COMMAS = "If they have decimal commas, save the file with semicolons between columns."


def read_file(path: Path, columns: Sequence[Column], others: Collection[str] = ()) -> Labelled:
    """The table in a CSV or .xlsx file, under the first row that names the ``columns``.

    ``others`` are names that are not wanted, but keep the labels that fit them better.
    """
    grid, header = _find_header(path, columns, others)
    rows: list[Row] = []
    table = Labelled(
        list(map(text_of, header.cells)),
        lambda place: np.array([row[place] for row in rows], object),
        grid.source,
        mark="." if grid.delimiter == "," else "",
    )
    found = find_columns(columns, table, others)
    require_columns(table, columns, found)
    rows += [row for row in grid.rows() if row.number > header.number and _is_filled(row)]
    for row, cause in _faults(grid, header, rows, found):
        raise UsageError(f"{grid.source}, row {row.number} {cause}")
    if not rows:
        raise UsageError(f"{grid.source} has a header but no tasks: add a row for each.")
    return replace(table, numbers=[row.number for row in rows])


def _find_header(
    path: Path, columns: Sequence[Column], others: Collection[str]
) -> tuple[Grid, Row]:
    """The first row that names all the columns, or else most; split so that it has most cells."""
    names = names_of(columns, others)
    needed = [column for column in columns if column.default is None]
    tried = []
    for grid in grids(path):
        for row in filter(_is_filled, islice(grid.rows(), _HEADER_WITHIN)):
            hits = names.fitting(labels := list(filter(None, map(text_of, row.cells))))
            n_missing = sum(hits.keys().isdisjoint(column.names) for column in needed)
            # A lone "Mass (on Monday)" may be a title, with the header still to come.
            is_title = len(labels) == 1 and any(hit[0][0] > Match.RESPELT for hit in hits.values())
            tried.append(((n_missing, is_title, -len(row.cells)), grid, row))
            if not (n_missing or is_title):
                break
    if not tried:
        raise UsageError(f"{path} is empty. It needs a header row with {listed(needed)}.")
    if len(sheets := {grid.source for rank, grid, _ in tried if not any(rank[:2])}) > 1:
        raise UsageError(
            f"There is a table with {listed(needed)} in {' and in '.join(sorted(sheets))}. Hide "
            "all sheets but the one that you mean, or save that one as CSV."
        )
    return min(tried, key=lambda one: one[0])[1:]


def _is_filled(row: Row) -> bool:
    is_lone_missing = "".join(row.lines).strip() == _LONE_MISSING_VALUE
    return any(cell != "" for cell in row.cells) or is_lone_missing or row.has_stray_quote


def _faults(
    grid: Grid, header: Row, rows: list[Row], found: dict[Column, int]
) -> Iterator[tuple[Row, str]]:
    """The rows that would be lost or misread, each with the cause and the mend."""

    def taken(row: Row) -> list[bool]:
        return [column.takes(row[place]) for column, place in found.items()]

    def is_row(line: str) -> bool:
        row = Row(0, split_line(line, grid.delimiter))
        return (any if len(row.cells) >= len(header.cells) else all)(taken(row))

    for row in [*islice(grid.rows(), header.number), *rows]:
        is_below = row.number > header.number
        # Two stray quotes make one well-quoted cell of all the rows between them.
        lines = row.lines if len(row.lines) > 1 else ()
        has_rows = sum(map(is_row, lines)) > is_below and not _has_long_label(row, found)
        if has_rows or (row.has_stray_quote and (is_below or lines)):
            yield row, 'opens a quote (") that runs on over the next column or line: close it.'
        if row.number < header.number and all(taken(row)):
            yield row, f"looks like a task, but the header is in row {header.number}: move it."
        if is_below and grid.delimiter and any(row.cells[len(header.cells) :]):
            yield row, f"has more values than the header has columns. {_DECIMAL_COMMAS}"
    named = max(place for place, label in enumerate(header.cells) if label != "") + 1
    long = [row for row in rows if len(row.cells) > len(header.cells) or any(row.cells[named:])]
    doubtful = [row for row in long if grid.delimiter == "," and _has_split_number(row, found)]
    # If all rows are long, and one cannot have a decimal comma, that is just the file's habit.
    if doubtful and not len(doubtful) < len(long) == len(rows):
        cause = "has more values than the header has names, and can be read in two ways."
        yield doubtful[0], f"{cause} Name every column. {_DECIMAL_COMMAS}"
    is_called_total = len(rows) > 1 and any(_TOTAL.search(str(cell)) for cell in rows[-1].cells)
    if is_called_total and all(all(taken(row)) for row in rows):
        values = np.array(
            [[one.value(row[at], POINT) for one, at in found.items()] for row in rows]
        )
        if values.any() and np.allclose(values[:-1].sum(axis=0), values[-1], _SUM_TOLERANCE, 0):
            yield rows[-1], "is the total of the rows above it: remove it."


def _has_long_label(row: Row, found: dict[Column, int]) -> bool:
    return any(len(row[at].splitlines()) > 1 and one.takes(row[at]) for one, at in found.items())


def _has_split_number(row: Row, found: dict[Column, int]) -> bool:
    """Whether a row still makes sense if some cell and the next are taken for one number."""
    # The columns before that number keep their cells, and those after it get their neighbours'.
    first = max((at for one, at in found.items() if not one.takes(row[at + 1])), default=0)
    last = min((at for one, at in found.items() if not one.takes(row[at])), default=len(row.cells))
    pairs = (row.cells[place : place + 2] for place in range(first, last + 1))
    return any(len(pair) > 1 and all(pair) and readings(",".join(pair), MARKS) for pair in pairs)
