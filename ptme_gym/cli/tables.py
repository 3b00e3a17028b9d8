"""Tables from CSV as spreadsheets save it, and tables to CSV.

Every row of the input becomes values or an error. Only empty rows and titles are passed over.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from ptme_gym.cli.columns import Column, side_columns
from ptme_gym.cli.header import Header, Words, find_header
from ptme_gym.cli.numbers import MARKS, decimal_mark
from ptme_gym.cli.records import Row, read_text, records, splits
from ptme_gym.core.checks import Array
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.record import as_columns
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds

_DECIMAL_COMMA_HINT = "If they have decimal commas, save the file with semicolons between columns."
# How pandas and the csv module write a missing value in a table of one column.
_LONE_MISSING_VALUE = '""'
_TOTAL = re.compile(r"\b(totals?|totale|sum|summe|suma|somme|gesamt)\b", re.IGNORECASE)
# A spreadsheet rounds the sum that it shows, and each of the values.
_SUM_TOLERANCE = 0.01


def read_tasks(path: Path, bounds: Bounds, other_names: Collection[str] = ()) -> Array:
    """The tasks in a file, by the names of its columns. Other columns are ignored.

    A column that fits one of ``other_names`` better, such as a solution's, is never a task's.
    """
    text = read_text(path)
    columns = side_columns(bounds, bounds.names_in(Words(text)))
    header = find_header(path, text, columns, [*bounds.other_names, *other_names])
    return bounds.clip(read_rows(path, text, header, columns)[1])


def read_rows(
    path: Path, text: str, header: Header, columns: Sequence[Column]
) -> tuple[Array, Array]:
    """The number of each row below the header, and its value in each of the columns."""
    rows = _filled_rows(path, text, header)
    _refuse_split_values(path, rows, header)
    shown = _shown_marks(rows, header)
    every = frozenset().union(*shown.values())
    places = [columns.index(column) for column in header.columns]
    values = np.tile(np.array([column.default for column in columns], float), (len(rows), 1))
    for index, row in enumerate(rows):
        for place, (column, cell) in zip(places, header.cells(row.cells), strict=True):
            marks = shown[column] or _likely_marks(cell, header, every)
            try:
                values[index, place] = value_of(cell, column, marks)
            except ValueError as error:
                where = f"{path}, row {row.number}, column {column.name}"
                raise UsageError(f"{where}: {error}") from None
    _refuse_total(
        path, rows[-1], header, values[:, [at for at in places if columns[at].is_numeric]]
    )
    return np.array([row.number for row in rows]), values


def value_of(cell: str, column: Column, marks: frozenset[str]) -> float:
    """The one value that a cell can mean, or a ValueError."""
    first, *more = column.meanings(cell, marks)
    if more:
        raise ValueError(
            f"{cell} may mean {first:g} or {more[0]:g}; write it without a thousands separator, "
            "or add a decimal."
        )
    return first


def write_solutions(
    stream: TextIO, problem: Problem, tasks: Array, solutions: Array, empty: Sequence[str] = ()
) -> None:
    """Write each task and its solution as a row, under their names, and some ``empty`` columns."""
    boxes = problem.task_bounds, problem.solution_bounds
    results = dict.fromkeys(empty, np.full(len(tasks), None))
    write_columns(stream, as_columns(boxes, tasks, solutions, results))


def _filled_rows(path: Path, text: str, header: Header) -> list[Row]:
    """The rows below the header that are not empty."""
    rows = []
    for record in records(path, text, header.delimiter):
        is_below = record.number > header.record.number
        if len(record.lines) > 1 and _swallows_rows(record, header, own_rows=int(is_below)):
            raise UsageError(
                f'{path}, row {record.number} opens a quote (") that runs on over the lines '
                "below it. Close the quote in that row, or remove it."
            )
        if is_below and not record.is_well_quoted and _swallows_cells(record, header):
            raise UsageError(
                f'{path}, row {record.number} opens a quote (") that runs on over the next '
                "column. Close the quote in its own cell, or remove it."
            )
        if record.number < header.record.number and _is_data(record.cells, header):
            raise UsageError(
                f"{path}, row {record.number} looks like a task, but the header is in row "
                f"{header.record.number}. Move the header to the top, or remove that row."
            )
        if is_below and (any(record.cells) or record.lines[0].strip() == _LONE_MISSING_VALUE):
            rows.append(record)
    if not rows:
        raise UsageError(f"{path} has a header but no tasks: add a row for each.")
    return rows


def _is_data(cells: list[str], header: Header) -> bool:
    return len(cells) == header.width and all(one.holds(cell) for one, cell in header.cells(cells))


def _swallows_rows(record: Row, header: Header, own_rows: int) -> bool:
    """Whether a record's line breaks come from a stray quote, not from a text of several lines."""

    def is_row(cells: list[str]) -> bool:
        like = [one.is_like(cell) for one, cell in header.cells(cells) if cell or not one.holds("")]
        return all(like) or (any(like) and len(cells) >= header.width)

    lines = [line for line in record.lines if line.strip()]
    if len(lines) > 1 and not record.is_well_quoted:
        return True
    labels = [
        cell for one, cell in header.cells(record.cells) if not one.is_numeric and one.holds(cell)
    ]
    if sum(label.count("\n") for label in labels) == len(record.lines) - 1:
        return False
    return sum(any(map(is_row, splits(line, header.delimiter))) for line in lines) > own_rows


def _swallows_cells(record: Row, header: Header) -> bool:
    return len(record.cells) < header.width and header.delimiter in "".join(record.cells)


def _refuse_split_values(path: Path, rows: list[Row], header: Header) -> None:
    """Refuse a row in which a delimiter inside a value may have shifted the columns."""
    named = max(column for column, name in enumerate(header.record.cells) if name) + 1
    spilling = [row for row in rows if len(row.cells) > header.width or any(row.cells[named:])]
    for row in spilling:
        if any(row.cells[header.width :]):
            raise UsageError(
                f"{path}, row {row.number} has more values than the header has columns. "
                + _DECIMAL_COMMA_HINT
            )
    # Where all rows spill alike, that is the file's habit, unless each has a decimal comma.
    is_habit = len(spilling) == len(rows) and len({len(row.cells) for row in rows}) == 1
    is_habit &= not (len(rows[0].cells) > header.width and any(rows[0].cells[named:]))
    columns = header.columns.values() if is_habit else range(max(header.columns.values()) + 1)
    doubtful = [row for row in spilling if any(_reads_joined(row, c, header) for c in columns)]
    if doubtful and (len(doubtful) == len(rows) or not is_habit):
        raise UsageError(
            f"{path}, row {doubtful[0].number} has more values than the header has names, and can "
            f"be read in two ways. Name every column, or remove the extra ones. "
            f"{_DECIMAL_COMMA_HINT}"
        )


def _reads_joined(row: Row, column: int, header: Header) -> bool:
    """Whether a row still makes sense if a column and the next are taken for one value."""
    pair = row.cells[column : column + 2]
    cells = [*row.cells[:column], header.delimiter.join(pair), *row.cells[column + 2 :]]
    return all(pair) and all(one.is_like(cell) for one, cell in header.cells(cells))


def _refuse_total(path: Path, last: Row, header: Header, values: Array) -> None:
    """Refuse a last row that is called a total, and is one."""
    notes = [cell for at, cell in enumerate(last.cells) if at not in header.columns.values()]
    values = values[:, np.isfinite(values).all(axis=0)]
    is_sum = values.size and np.isclose(values[:-1].sum(0), values[-1], _SUM_TOLERANCE, 0).all()
    if len(values) > 1 and is_sum and any(map(_TOTAL.search, notes)):
        raise UsageError(f"{path}, row {last.number} is the total of the rows above it: remove it.")


def _shown_marks(rows: list[Row], header: Header) -> dict[Column, frozenset[str]]:
    """The decimal marks that each column's numbers may have, as far as the file shows them."""
    own: dict[Column, set[str]] = {column: set() for column in header.columns}
    for row in rows:
        for column, cell in header.cells(row.cells):
            own[column].add(decimal_mark(cell) if column.is_numeric else "")
    every = MARKS & set().union(*own.values())
    return {column: MARKS & marks if column.is_typed else every for column, marks in own.items()}


def _likely_marks(cell: str, header: Header, shown: frozenset[str]) -> frozenset[str]:
    """The other columns' mark, or else commas with semicolons and points with the rest.

    A cell that has the other mark is in doubt.
    """
    usual = "," if header.delimiter == ";" and header.width > 1 else "."
    likely = shown or frozenset(usual)
    return likely if all(mark in cell for mark in likely) else MARKS
