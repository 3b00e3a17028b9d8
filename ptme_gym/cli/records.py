"""A CSV file as rows of text, in whichever encoding a spreadsheet saved it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ptme_gym.core.errors import UsageError

#: The whole file is held in memory, several times over.
MAX_BYTES = 2**30
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# In UTF-16 every ASCII character has a zero byte, so the first few characters give it away.
_SNIFFED_BYTES = 100
_UTF16_ZERO_SHARE = 0.25
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"
# The csv module reads "1"2 as 12. This private-use character is put in to find the joint again.
_JOINT = "\ue000"


@dataclass(frozen=True, slots=True)
class Row:
    """One row. It has several ``lines`` if a quoted cell has line breaks, or a quote is astray."""

    number: int
    cells: list[str]
    lines: list[str]
    is_well_quoted: bool


def read_text(path: Path) -> str:
    """The text of a file, which must not be a workbook."""
    if path.is_dir() or not path.exists():
        raise UsageError(f"There is no file {path}: give the path of a CSV file.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise UsageError(f"{path} is above the limit of 1 GiB: split it.")
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise UsageError(f"{path} is a workbook: save the sheet as CSV.")
    return decode(content)


def decode(content: bytes) -> str:
    """Bytes as UTF-32, UTF-16 or UTF-8, or failing those as Windows-1252."""
    opening = content[:_SNIFFED_BYTES]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif opening.count(0) > _UTF16_ZERO_SHARE * len(opening):
        encoding = "utf-16-be" if opening.index(b"\0") % 2 == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # a wrong code page can miss a name, but cannot misread a number
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)


def records(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows of a text, numbered as a spreadsheet would."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            taken.append(line)
            yield line

    number = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            well_quoted = _is_well_quoted(taken, delimiter)
            if not well_quoted:
                cells = _cells_with_inner_quotes(taken, delimiter)
            yield Row(number, [cell.strip() for cell in cells], taken.copy(), well_quoted)
            taken.clear()
            number += 1
    except csv.Error as error:
        raise UsageError(
            f'{path}, row {number} is not CSV ({error}): look for a quote (") that is not closed.'
        ) from None


def splits(line: str, delimiter: str) -> list[list[str]]:
    """The cells that a line would have on its own: with its quotes heeded, and without them."""
    heeded = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [[cell.strip(' \t\n"') for cell in cells] for cells in (heeded, line.split(delimiter))]


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    if '"' not in lines[0]:
        return True
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _cells_with_inner_quotes(lines: list[str], delimiter: str) -> list[str]:
    """The cells of a badly quoted row. A quote that closes in the middle of a cell stays in it."""
    before_text = re.compile(rf'"(?=[^"\s{re.escape(delimiter)}])')
    marked = [before_text.sub(f'"{_JOINT}', line) for line in lines]
    cells = next(csv.reader(marked, delimiter=delimiter, skipinitialspace=True))
    return [cell.removeprefix(_JOINT).replace(_JOINT, '"') for cell in cells]
