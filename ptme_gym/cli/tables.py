"""Tasks from CSV as spreadsheets save it, and solutions to CSV.

Every row of the input becomes a task or an error. Only empty rows and titles are passed over.
"""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import TextIO

import numpy as np

from ptme_gym.cli.header import Header, find_header
from ptme_gym.cli.numbers import MARKS, decimal_mark, is_number, readings
from ptme_gym.cli.records import Record, decode, read_text, records, splits
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import csv_text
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

    A column that has exactly one of ``other_names``, such as a solution's, gives way to a task's.
    """
    text = read_text(path)
    header = find_header(path, text, bounds, other_names)
    rows = _task_rows(path, text, header, bounds)
    _refuse_split_values(path, rows, header)
    shown = _shown_marks(rows, header)
    tasks = np.tile(bounds.low, (len(rows), 1))  # which fills in the fixed sides without a column
    for index, row in enumerate(rows):
        for side, cell in zip(header.columns, _task_cells(row.cells, header), strict=True):
            try:
                tasks[index, side] = _value(
                    cell, shown or _likely_marks(cell, header), bounds, side
                )
            except ValueError as error:
                place = f"{path}, row {row.number}, column {bounds.names[side]}"
                raise UsageError(f"{place}: {error}.") from None
    _refuse_total(path, rows[-1], tasks[:, list(header.columns)])
    return tasks


def write_solutions(stream: TextIO, problem: Problem, tasks: Array, solutions: Array) -> None:
    """Write each task and its solution as a row, under their names.

    The stream is switched to UTF-8 if the names would not survive in its own encoding.
    """
    boxes = problem.task_bounds, problem.solution_bounds
    names = [csv_text(name) for box in boxes for name in box.names]
    if isinstance(stream, io.TextIOWrapper) and not _survives(",".join(names), stream.encoding):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    whole = np.concatenate([box.integer for box in boxes]).tolist()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(names)
    for row in np.hstack([tasks, solutions]):
        writer.writerow(round(v) if w else v for v, w in zip(row.tolist(), whole, strict=True))


def _survives(text: str, encoding: str) -> bool:
    return decode(text.encode(encoding, errors="replace")) == text


def _task_cells(cells: list[str], header: Header) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in header.columns.values()]


def _task_rows(path: Path, text: str, header: Header, bounds: Bounds) -> list[Record]:
    """The rows below the header that are not empty."""
    rows = []
    for record in records(path, text, header.delimiter):
        is_below = record.number > header.record.number
        if len(record.lines) > 1 and _swallows_rows(record, header, own_rows=int(is_below)):
            raise UsageError(
                f'{path}, row {record.number} opens a quote (") that runs on over the lines '
                "below it. Close the quote in that row, or remove it."
            )
        if record.number < header.record.number and _is_task(record.cells, header, bounds):
            raise UsageError(
                f"{path}, row {record.number} looks like a task, but the header is in row "
                f"{header.record.number}. Move the header to the top, or remove that row."
            )
        if is_below and (any(record.cells) or record.lines[0].strip() == _LONE_MISSING_VALUE):
            rows.append(record)
    if not rows:
        raise UsageError(f"{path} has a header but no tasks: add a row for each.")
    return rows


def _is_task(cells: list[str], header: Header, bounds: Bounds) -> bool:
    return len(cells) == header.width and all(
        any(bounds.low[side] <= number <= bounds.high[side] for number in readings(cell, MARKS))
        for side, cell in zip(header.columns, _task_cells(cells, header), strict=True)
    )


def _swallows_rows(record: Record, header: Header, own_rows: int) -> bool:
    """Whether a record's line breaks come from a stray quote, not from a note of several lines."""

    def is_row(cells: list[str]) -> bool:
        numeric = list(map(is_number, _task_cells(cells, header)))
        return all(numeric) or (any(numeric) and len(cells) >= header.width)

    lines = [line for line in record.lines if line.strip()]
    if len(lines) > 1 and not record.is_well_quoted:
        return True
    return sum(any(map(is_row, splits(line, header.delimiter))) for line in lines) > own_rows


def _refuse_split_values(path: Path, rows: list[Record], header: Header) -> None:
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
    columns = header.columns.values() if is_habit else range(max(header.columns.values()) + 1)
    doubtful = [row for row in spilling if any(_reads_joined(row, c, header) for c in columns)]
    if doubtful and (len(doubtful) == len(rows) or not is_habit):
        raise UsageError(
            f"{path}, row {doubtful[0].number} has more values than the header has names, and can "
            f"be read in two ways. Name every column, or remove the extra ones. "
            f"{_DECIMAL_COMMA_HINT}"
        )


def _reads_joined(row: Record, column: int, header: Header) -> bool:
    """Whether a row is still a task if a column and the next are taken for one value."""
    pair = row.cells[column : column + 2]
    cells = [*row.cells[:column], header.delimiter.join(pair), *row.cells[column + 2 :]]
    return all(pair) and all(map(is_number, _task_cells(cells, header)))


def _refuse_total(path: Path, last: Record, tasks: Array) -> None:
    """Refuse a last row that is called a total, and is one."""
    is_sum = np.isclose(tasks[:-1].sum(axis=0), tasks[-1], _SUM_TOLERANCE, 0).all()
    if len(tasks) > 1 and is_sum and any(map(_TOTAL.search, last.cells)):
        raise UsageError(f"{path}, row {last.number} is the total of the rows above it: remove it.")


def _shown_marks(rows: list[Record], header: Header) -> frozenset[str]:
    """The decimal marks that the tasks show beyond doubt."""
    cells = (cell for row in rows for cell in _task_cells(row.cells, header))
    return frozenset(map(decimal_mark, cells)) & MARKS


def _likely_marks(cell: str, header: Header) -> frozenset[str]:
    """Decimal commas go with semicolons, and points with the rest. The other mark is in doubt."""
    usual = "," if header.delimiter == ";" and header.width > 1 else "."
    return frozenset(usual) if usual in cell else MARKS


def _value(cell: str, marks: frozenset[str], bounds: Bounds, side: int) -> float:
    """The one number within a side's bounds that a cell can mean."""
    if not cell:
        raise ValueError("the value is missing")
    if not (numbers := readings(cell, marks)):
        raise ValueError(f"{cell!r} is not a number")
    low, high = bounds.low[side], bounds.high[side]
    if not (numbers := [number for number in numbers if low <= number <= high]):
        wanted = f"a number from {low:.10g} to {high:.10g}" if low < high else f"{float(low)!r}"
        raise ValueError(f"{cell} is out of range; give {wanted}")
    if bounds.integer[side] and not (numbers := list(filter(float.is_integer, numbers))):
        raise ValueError(f"{cell} is not whole; give a whole number")
    if len(numbers) > 1:
        raise ValueError(
            f"{cell} may mean {numbers[0]:g} or {numbers[1]:g}; write it without a thousands "
            "separator, or add a decimal"
        )
    return numbers[0]
