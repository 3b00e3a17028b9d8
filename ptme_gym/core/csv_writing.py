"""Columns to CSV that spreadsheets show as it is, and that ``ptme`` reads back."""

import codecs
import csv
import io
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, TextIO

from ptme_gym.core.checks import Array


def write_columns(stream: TextIO, columns: Mapping[str, Array]) -> None:
    """Write a header, and a row for each entry of the columns. None is an empty cell.

    The stream is switched to UTF-8 if the text would not survive in its own encoding.
    """
    labels = (one for column in columns.values() if column.dtype.kind in "UO" for one in column)
    if isinstance(stream, io.TextIOWrapper):
        texts = {*columns, *map(str, labels)}
        if not all(_survives(text, stream.encoding) for text in texts):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # The csv module quotes only the line breaks in its own ending, so that has both, and is cut.
    lines = SimpleNamespace(write=lambda line: stream.write(line.removesuffix("\r\n") + "\n"))
    writer = csv.writer(lines, lineterminator="\r\n")
    writer.writerow(cell_of(" ".join(name.splitlines())) for name in columns)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        writer.writerow("" if value is None else cell_of(value) for value in row)


def _survives(text: str, encoding: str) -> bool:
    """Readers tell Unicode's encodings apart, and take any other for Windows-1252."""
    if codecs.lookup(encoding).name.startswith("utf"):
        return True
    return text.encode(encoding, "replace").decode("cp1252", "replace") == text


def cell_of(value: Any) -> str:
    """A number with every digit, or a text that no spreadsheet runs as a formula."""
    if not isinstance(value, str):
        return str(value)
    bare = value.lstrip("'")  # so that =a and '=a stay apart
    is_formula = bare.lstrip().startswith(tuple("=+-@")) or bare.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
