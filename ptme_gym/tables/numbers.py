"""Numbers as people and spreadsheets write them, in any country."""

import re

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# 1,234 and 1.234 are a fraction in one country and over a thousand in the next.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_LAST_MARK = re.compile(r"[.,](?=[^.,]*$)")
MARKS = frozenset(".,")
POINT = frozenset(".")

# Only characters that mean the same are replaced. Unicode's own NFKC would turn 3² into 32.
_FULL_WIDTH_OFFSET = 0xFEE0
_PLAIN_FORMS = str.maketrans(
    {
        **{chr(ord(plain) + _FULL_WIDTH_OFFSET): plain for plain in "0123456789+-.,eE"},
        **dict.fromkeys("\u00a0\u2007\u2009\u202f", " "),  # the spaces between thousands
        "\u2019": "'",  # and Switzerland's apostrophe
        "\u2212": "-",
    }
)


def decimal_mark(cell: str) -> str:
    """The decimal mark that a cell shows beyond doubt if it is a number, or ""."""
    cell = cell.strip().translate(_PLAIN_FORMS)
    last = _LAST_MARK.search(cell)
    if not last or _AMBIGUOUS.fullmatch(cell):
        return ""
    return last[0] if cell.count(last[0]) == 1 else {".": ",", ",": "."}[last[0]]


def readings(cell: str, marks: frozenset[str]) -> list[float]:
    """What a cell may mean, in ascending order. ``marks`` are tried if it shows none itself."""
    cell, found = cell.translate(_PLAIN_FORMS), set()
    grouped = _GROUPED.fullmatch(cell)
    for mark in decimal_mark(cell) or marks:
        plain = cell.replace(grouped[1], "") if grouped and grouped[1] != mark else cell
        if _NUMBER.fullmatch(plain := plain.replace(mark, ".")):
            found.add(float(plain))
    return sorted(found)
