"""Tasks from CSV as spreadsheets save it, and solutions to CSV."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import csv_text
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds

MAX_BYTES = 2**30
_HEADER_WITHIN = 50
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# 1,234 and 1.234 are a fraction in one country and over a thousand in the next.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def read_tasks(path: Path, bounds: Bounds) -> Array:
    """The tasks in a file, by the names of its columns. Other columns are ignored."""
    text = _decode(path)
    delimiter, header_row, columns, width = _find_header(path, text, bounds)
    cells: list[tuple[int, list[str]]] = []
    for number, row in enumerate(_rows(path, text, delimiter), 1):
        if number <= header_row or not any(row):
            continue
        if any(row[width:]):
            raise UsageError(
                f"{path}, row {number} has more values than the header has columns. If they have "
                "decimal commas, save the file with semicolons between the columns."
            )
        cells.append((number, [row[column] if column < len(row) else "" for column in columns]))
    if not cells:
        raise UsageError(f"{path} has a header but no tasks: add a row for each.")

    marks = {_decimal_mark(cell) for _, row in cells for cell in row} - {""}
    if not marks and width > 1:
        marks = {",": {"."}, ";": {","}}.get(delimiter, set()) & set(text)
    tasks = np.empty((len(cells), len(bounds)))
    for index, (number, row) in enumerate(cells):
        for side, cell in enumerate(row):
            try:
                tasks[index, side] = _value(cell, marks, bounds, side)
            except ValueError as error:
                place = f"{path}, row {number}, column {bounds.names[side]}"
                raise UsageError(f"{place}: {error}.") from None
    return tasks


def write_solutions(stream: TextIO, problem: Problem, tasks: Array, solutions: Array) -> None:
    """Write each task and its solution as a row, under their names."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(csv_text, problem.task_bounds.names + problem.solution_bounds.names))
    writer.writerows(np.hstack([tasks, solutions]).tolist())


def _decode(path: Path) -> str:
    if path.is_dir() or not path.exists():
        raise UsageError(f"There is no file {path}: give the path of a CSV file.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise UsageError(f"{path} is above the limit of 1 GiB: split it.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UsageError(f"{path} is a workbook: save the sheet as CSV.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content[:100].count(0) * 4 > len(content[:100]):  # UTF-16 without its mark
        encoding = "utf-16-be" if content[:100].index(b"\0") % 2 == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # a wrong code page can miss a name, but cannot misread a number
        text = content.decode("cp1252", errors="replace")
    return (
        unicodedata.normalize("NFKC", text)
        .replace("\ufeff", "")
        .replace("\u2212", "-")
        .rstrip("\x1a")
    )


def _rows(path: Path, text: str, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise UsageError(f"{path}, row {reader.line_num} is not CSV: {error}.") from None


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip("' ")).casefold()


def _find_header(path: Path, text: str, bounds: Bounds) -> tuple[str, int, list[int], int]:
    """The delimiter, the header's row number, each task dimension's column, and the row's width."""
    found, fewest_missing = [], list(bounds.names)
    for delimiter in ";\t,|":
        for number, row in enumerate(islice(_rows(path, text, delimiter), _HEADER_WITHIN), 1):
            matches = [_columns(row, bounds, side) for side in range(len(bounds))]
            missing = [name for name, hits in zip(bounds.names, matches, strict=True) if not hits]
            fewest_missing = min(fewest_missing, missing, key=len)
            if not missing:
                found.append((delimiter, number, matches, len(row)))
                break
    if not found:
        raise UsageError(
            f"{path} has no column {', '.join(fewest_missing)}. It needs a header row with "
            f"{', '.join(bounds.names)}, in any order."
        )
    delimiter, number, matches, width = max(found, key=lambda header: header[3])
    for name, hits in zip(bounds.names, matches, strict=True):
        if len(hits) > 1:
            raise UsageError(f"{path}, row {number} has the column {name} twice: remove one.")
    return delimiter, number, [hits[0] for hits in matches], width


def _columns(row: list[str], bounds: Bounds, side: int) -> list[int]:
    """Where a row has a dimension's name: exactly, or loosely, alone or with the problem's unit."""
    name, label = bounds.names[side], bounds.label(side)
    keys = {_key(name), _key(label), _key(label.replace("(", "[").replace(")", "]"))}
    loose = [column for column, cell in enumerate(row) if _key(cell) in keys]
    has_twin = sum(_key(other) == _key(name) for other in bounds.names) > 1
    return [column for column in loose if row[column] == name] if has_twin else loose


def _decimal_mark(cell: str) -> str:
    """The decimal mark that a value shows beyond doubt, or ""."""
    last = re.search(r"[.,](?=[^.,]*$)", cell)
    if not last or _AMBIGUOUS.fullmatch(cell):
        return ""
    return last[0] if cell.count(last[0]) == 1 else {".": ",", ",": "."}[last[0]]


def _value(cell: str, marks: set[str], bounds: Bounds, side: int) -> float:
    """A cell's number. ``marks`` are the decimal marks that the rest of the file shows."""
    if not cell:
        raise ValueError("the value is missing")
    if mark := _decimal_mark(cell):
        marks = {mark}
    elif len(marks) != 1:
        marks = {"."} if "," not in cell and "," not in marks else {".", ","}
    readings = set()
    for mark in marks:
        grouped = _GROUPED.fullmatch(cell)
        plain = cell.replace(grouped[1], "") if grouped and grouped[1] != mark else cell
        if _NUMBER.fullmatch(plain := plain.replace(mark, ".")):
            readings.add(float(plain))
    if not readings:
        raise ValueError(f"{cell!r} is not a number")
    low, high = bounds.low[side], bounds.high[side]
    inside = sorted(number for number in readings if low <= number <= high)
    if not inside:
        raise ValueError(f"{cell} is out of range; give a number from {low:.10g} to {high:.10g}")
    if len(inside) > 1:
        raise ValueError(
            f"{cell} may mean {inside[0]:g} or {inside[1]:g}; write one of those, or add a decimal"
        )
    return inside[0]
