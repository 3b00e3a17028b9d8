"""Which of a problem's names each label of a table stands for."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from enum import IntEnum
from functools import cached_property
from typing import Any

# Where a name may end and its unit begin: mass (kg), mass[kg], mass_kg, mass/kg, "mass, kg".
_BEFORE_UNIT = re.compile(r"[\s_,/]*(?=[(\[])|[\s_]+in[\s_]+|[\s_,/-]+")
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
_INDEX = re.compile(r"[(\[]\d+[)\]]")
_OWN_UNIT = re.compile(r"[(\[]([^(\[]+)[)\]]$|[ _]([mMpP][A-Z]\w*)$")
# Milli and mega, pico and peta: the letter's case is all that tells them apart.
_CASED_PREFIXES = "mMpP"


class Match(IntEnum):
    """How well a label fits a name, best first."""

    EXACT = 0
    WITH_UNIT = 1
    RESPELT = 2
    WITH_REMARK = 3
    WRONG_UNIT = 4


class Names:
    """Names to look for, each with its unit or "".

    A label may differ from a name in case and spacing, and may add the unit. If the name has no
    unit, any in brackets will do.
    """

    def __init__(self, units: Mapping[str, str]) -> None:
        self._units = units

    def fitting(self, labels: Iterable[Any]) -> dict[str, list[tuple[Match, int]]]:
        """The places of the labels that fit each name better than any other name, best first."""
        hits: dict[str, list[tuple[Match, int]]] = {}
        for place, label in enumerate(labels):
            for text in texts(label):
                fits = sorted(set(self._fits(text)))
                best = [name for fit, name in fits if fit == fits[0][0]]
                if len(best) == 1:
                    hits.setdefault(best[0], []).append((fits[0][0], place))
        return {name: sorted(found) for name, found in hits.items()}

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for name in self._units:
            by_key.setdefault(loosely(name), []).append(name)
        return by_key

    @cached_property
    def _longest_key(self) -> int:
        return max(map(len, self._by_key), default=0)

    def _fits(self, text: str) -> Iterator[tuple[Match, str]]:
        if text in self._units:
            yield Match.EXACT, text
            return
        text = unicodedata.normalize("NFKC", written := text.strip())
        for name in self._by_key.get(loosely(text), ()):
            own, given = _OWN_UNIT.search(name), _OWN_UNIT.search(text)
            if own and given and not _is_same_unit(given[1] or given[2], own[1] or own[2]):
                yield Match.WRONG_UNIT, name
            else:  # our CSV files put an apostrophe before a name that looks like a formula
                is_exact = written in (name.strip(), f"'{name}".strip())
                yield Match.EXACT if is_exact else Match.RESPELT, name
        for gap in _BEFORE_UNIT.finditer(text):
            stem, rest = text[: gap.start()], text[gap.end() :]
            if len(key := loosely(stem)) > self._longest_key:
                return
            bracketed = _BRACKETED.fullmatch(rest)
            for name in self._by_key.get(key, ()):
                unit = self._units[name]
                if unit and _is_same_unit(bracketed[1] if bracketed else rest, unit):
                    yield Match.WITH_UNIT if stem == name else Match.RESPELT, name
                elif bracketed and not _INDEX.match(rest):  # x[2] is a part of x
                    last = re.split(r"[)\]]\s*[(\[]", bracketed[1])[-1]  # of "(measured) (kg)"
                    is_wrong = unit and not _is_same_unit(last, unit)
                    yield Match.WRONG_UNIT if is_wrong else Match.WITH_REMARK, name


def texts(label: Any) -> set[str]:
    """A label's text, or that of each of its header rows."""
    parts = label if isinstance(label, tuple) else [label]
    return {part for part in parts if isinstance(part, str) and part}


def loosely(text: str) -> str:
    """What is left of a text without its case, its brackets and the gaps between its words."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip("' \t\r\n")
    return re.sub(r"[\s_()\[\]]+|(?<=\w)-(?=\w)", "", plain).casefold()


def _is_same_unit(given: str, unit: str) -> bool:
    def plain(text: str) -> str:
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u03bc", "u")
        return re.sub(r"[\s_^*\u00b7\u22c5]|-(?!\d)", "", text.replace("\u00b0", "deg"))

    given, unit = plain(given), plain(unit)
    if len(unit) > 1 and unit[0] in _CASED_PREFIXES and given == unit[0].swapcase() + unit[1:]:
        return False
    return given.casefold() == unit.casefold()


def resembling(
    labels: Iterable[Any], names: Iterable[str], cutoff: float
) -> tuple[str, str] | None:
    """A label and a name that it may be meant for. ``cutoff`` is as for difflib."""
    by_key = {loosely(text): text for label in labels for text in texts(label)}
    for name in names:
        for key in get_close_matches(loosely(name), by_key, 1, cutoff):
            return by_key[key], name
    return None


def listed(names: Sequence[Any], most: int = 12) -> str:
    """The first few names, for a message."""
    return ", ".join(map(str, names[:most])) + " ..." * (len(names) > most)
