"""A CSV file or a workbook as rows of cells."""

import csv
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ptme_gym.core.errors import UsageError

# The whole file is held in memory, several times over.
_MOST_MEBIBYTES = 1_024
# How .xlsx begins, and how .xls or an encrypted .xlsx does.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The likeliest first. In a few bytes the library would find "débit" as good a Chinese word.
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
# UTF-16 is valid in the other encodings too, but then a far larger share of it is zeros.
_MOST_ZEROS = 0.1
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
# Where several fit equally, the first wins: in a table of one column, a comma is then decimal.
_DELIMITERS = ";\t,|\uff0c\uff1b"
# A percent sign in a cell's format multiplies by 100, unless it is quoted or escaped.
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')


@dataclass(frozen=True, slots=True)
class Row:
    """One row, numbered as a spreadsheet would. A cell is a text, or in a workbook a number.

    Attributes:
        lines: Its text. There are several if a quoted cell has line breaks, or a quote is astray.
        has_stray_quote: Whether a quote that is not closed in its cell has swallowed other cells.
    """

    number: int
    cells: list[Any]
    lines: Sequence[str] = ()
    has_stray_quote: bool = False

    def __getitem__(self, place: int) -> Any:
        return self.cells[place] if place < len(self.cells) else ""


class Grid(NamedTuple):
    """One way to read a file: with one delimiter, or one of its sheets, which has none."""

    source: str
    delimiter: str
    rows: Callable[[], Iterator[Row]]


def grids(path: Path) -> list[Grid]:
    """The ways to read a file."""
    if path.is_dir() or not path.exists():
        raise UsageError(f"There is no file {path}: give the path of a CSV or .xlsx file.")
    with path.open("rb") as file:  # in pieces, since a pipe does not know its size
        pieces = iter(partial(file.read, 2**20), b"")
        content = b"".join(islice(pieces, _MOST_MEBIBYTES))
        if next(pieces, None):
            raise UsageError(f"{path} is above the limit of 1 GiB: split it.")
    if content.startswith(_WORKBOOK_SIGNATURES):
        return _sheets(path, content)
    text = _decoded(path, content)
    lines = list(io.StringIO(text, newline=""))
    delimiters = [one for one in _DELIMITERS if one == _DELIMITERS[0] or one in text]
    return [Grid(str(path), one, partial(_csv_rows, lines, one)) for one in delimiters]


def _decoded(path: Path, content: bytes) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=list(_ENCODINGS), threshold=math.inf)
    if not (
        texts := [one for one in matches if str(one).count("\0") <= _MOST_ZEROS * len(content)]
    ):
        raise UsageError(f"{path} is not UTF-8, UTF-16 or Windows-1252: save it as CSV UTF-8.")
    best = min(texts, key=lambda one: _ENCODINGS[one.encoding])
    return str(best).lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a line if its quotes are mere characters, but for those around a whole cell."""
    return [re.sub(r'^"(.*)"$', r"\1", cell.strip()) for cell in line.split(delimiter)]


def _csv_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = start = 0
    try:
        for number, cells in enumerate(reader, 1):
            own, is_astray = lines[start : reader.line_num], False
            if not _is_well_quoted(own, delimiter):  # the csv module reads "1"2 as 12
                plain = split_line(own[0], delimiter)
                is_astray = len(own) > 1 or len(plain) != len(cells)
                cells = cells if is_astray else plain
            yield Row(number, [cell.strip() for cell in cells], own, is_astray)
            start = reader.line_num
    except csv.Error:  # a cell that runs on and on
        yield Row(number + 1, [], lines[start : reader.line_num], has_stray_quote=True)


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    if '"' not in lines[0]:
        return True
    unpadded = (re.sub('" +', '"', line) for line in lines)
    try:
        next(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _sheets(path: Path, content: bytes) -> list[Grid]:
    """The visible sheets. openpyxl gives formulas or their values, so it reads the file twice."""
    from openpyxl import load_workbook

    load = partial(load_workbook, io.BytesIO(content), read_only=True)
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and the like
            closing(load(data_only=True)) as values,
            closing(load()) as formulas,
        ):
            return [
                Grid(
                    f"{path}, sheet {one.title}", "", _sheet_rows(one, formulas[one.title]).__iter__
                )
                for one in values.worksheets
                if one.sheet_state == "visible"
            ]
    except Exception as error:  # a damaged file raises whatever its parser meets
        raise UsageError(
            f"{path} is no .xlsx workbook that can be read ({error}). Save it as .xlsx without "
            "a password, or as CSV."
        ) from None


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    values.reset_dimensions()  # some programs write wrong ones
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    return [Row(number, list(map(_cell, *pair))) for number, pair in enumerate(pairs, 1)]


def _cell(cell: Any, formula: Any) -> Any:
    """A plain number as it is, and anything else as the text that a CSV file would have."""
    if cell.value is None:  # a formula that was never computed must not pass for an empty cell
        return "" if formula is None or cell.data_type == "str" else str(formula)
    if type(cell.value) not in (int, float):
        return str(cell.value).strip()
    is_percent = "%" in _LITERAL_IN_FORMAT.sub("", cell.number_format)
    return f"{100 * cell.value:.12g}%" if is_percent else cell.value
