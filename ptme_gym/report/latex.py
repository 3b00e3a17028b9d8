"""Text and tables for LaTeX that need no package."""

import re
import unicodedata
from collections.abc import Sequence

_SPECIAL = {
    **{character: rf"\{character}" for character in "#%&_"},
    "$": r"\symbol{36}",
    "{": r"$\{$",
    "}": r"$\}$",
    "\\": r"$\backslash$",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "^": r"\^{}",
    "~": r"\~{}",
    '"': "''",
    "`": r"\`{}",
    "\u2212": "$-$",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
}
# The letters and signs that pdflatex reads as UTF-8 and has in its default fonts.
_AS_THEY_ARE = "¡¢£¤¥¦§©ª¬®°±²³µ¶·¹º¼½¾¿×÷ÆØßæøıŁłŒœ–—‘’“”†‡•…‰€™←↑→↓"  # noqa: RUF001
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
# LaTeX calls the small Greek letters as Unicode does, but for two, and it has no omicron.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower()
    for letter in map(chr, range(0x3B1, 0x3CA))
    if letter != "\N{GREEK SMALL LETTER OMICRON}"
} | {"\N{GREEK SMALL LETTER LAMDA}": "lambda", "\N{GREEK SMALL LETTER FINAL SIGMA}": "varsigma"}
_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")


def escaped(text: str) -> str:
    """A user's text, so that it prints as it is. A letter that LaTeX lacks prints as its code."""
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    text = re.sub(f"[^{_AS_THEY_ARE}]+", lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))  # two would become a dash


def number(text: str) -> str:
    """A number as the reports write it, with a real minus sign and a real exponent."""
    digits, _, power = text.replace(",", "{,}").partition("e")
    return f"${digits}" + (rf"\cdot10^{{{power}}}$" if power else "$")


def tabular(rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """A table of cells that are LaTeX already. Its first row is the header."""
    width = len(rows[0])
    # After a line break, a [ or a * would be read as its argument.
    header, *body = ("{}" + " & ".join(row) + r" \\" for row in rows)
    below = [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {note}}} \\" for note in notes]
    begin = rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}"
    lines = [begin, r"\hline", header, r"\hline", *body, r"\hline", *below, r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _character(character: str) -> str:
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character in _AS_THEY_ARE or (character.isascii() and character.isprintable()):
        return character
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    if character in _GREEK:
        return rf"$\{_GREEK[character]}$"
    if (name := _GREEK.get(character.lower())) in _CAPITALS:
        return rf"$\{str(name).capitalize()}$"
    return f"[U+{ord(character):04X}]"
