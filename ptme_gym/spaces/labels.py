"""The labels on users' tables and rows, and which of a problem's names each stands for.

The libraries that made the tables are never imported.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from difflib import SequenceMatcher
from enum import IntEnum
from itertools import combinations
from typing import Any, NamedTuple

from ptme_gym.core.errors import UsageError

# Where a name may end and its unit begin: mass (kg), mass[kg], mass_kg, mass/kg, "mass, kg".
_BEFORE_UNIT = re.compile(r"[\s_,/]*(?=[(\[])|[\s_]+in[\s_]+|[\s_,/-]+")
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
_INDEX = re.compile(r"[(\[]\d+[)\]]")
_OWN_UNIT = re.compile(r"[(\[]([^(\[]+)[)\]]$|[ _]([mMpP][A-Z]\w*)$")
_WORD = re.compile(r"[A-Z]?[a-z]+|[^\W\d_]+|\d+")
# Milli and mega, pico and peta: the letter's case is all that tells them apart.
_CASED_PREFIXES = "mMpP"
# "temp" is short for "temperature", while "te" could be short for anything.
_SHORTEST_STEM = 3
# One slip in a word of four letters, as in "mase" for "mass".
_TYPO_RATIO = 0.75


class Labelled(NamedTuple):
    """Labels, and the function from a label's place to its value or its column."""

    labels: list[Any]
    column: Callable[[int], Any]


def labelled(values: Any) -> list[Labelled]:
    """The ways in which a dict, table, series, record or named tuple has labels, best first."""
    if isinstance(values, Mapping):
        return [_by_key(values, values)]
    if names := getattr(getattr(values, "dtype", None), "names", None):  # NumPy's records
        return [_by_key(values, names)]
    if hasattr(values, "iloc"):
        return _of_pandas(values)
    if hasattr(values, "get_level_values"):
        return [_of_columns(_index_columns(values))]
    if hasattr(values, "coords"):  # xarray
        own = _of_columns([(values.name, values), *values.coords.items()])
        return [*(_along(values, dim) for dim in values.dims[::-1] if dim in values.coords), own]
    if hasattr(values, "_fields"):  # named tuples, and SQLAlchemy's rows
        return [_of_columns(zip(values._fields, values, strict=True))]
    if dataclasses.is_dataclass(values):
        return [_of_columns((f.name, getattr(values, f.name)) for f in dataclasses.fields(values))]
    if hasattr(values, "to_frame"):  # a Polars series
        return labelled(
            values.struct.unnest() if hasattr(values.dtype, "fields") else values.to_frame()
        )
    if isinstance(values, Sized):
        for attribute in ("column_names", "colnames", "columns"):  # Arrow, Astropy, Polars
            if hasattr(values, attribute):
                return [_by_key(values, getattr(values, attribute))]
        if callable(keys := getattr(values, "keys", None)):  # sqlite3's rows
            return [_by_key(values, keys())]
    return []


def _of_pandas(values: Any) -> list[Labelled]:
    """A table or a column, with any columns that went into its index; a row, or a table's rows."""
    rows = Labelled(list(values.index), values.iloc.__getitem__)
    own = [(values.name, values)] if values.ndim == 1 else list(values.items())
    taken = [label for label, _ in own]
    columns = _of_columns(
        own + [one for one in _index_columns(values.index) if one[0] not in taken]
    )
    return [rows, columns] if values.ndim == 1 else [columns, rows]


def _index_columns(index: Any) -> list[tuple[Any, Any]]:
    named = [(name, level) for level, name in enumerate(index.names) if name is not None]
    return [(name, index.get_level_values(level)) for name, level in named]


def _of_columns(pairs: Iterable[tuple[Any, Any]]) -> Labelled:
    listed = list(pairs)
    return Labelled([label for label, _ in listed], lambda place: listed[place][1])


def _by_key(values: Any, keys: Any) -> Labelled:
    labels = list(keys)
    return Labelled(labels, lambda place: values[labels[place]])


def _along(array: Any, dim: str) -> Labelled:
    return Labelled(array[dim].values.tolist(), lambda place: array.isel({dim: place}))


def require_aligned(**tables: Any) -> None:
    """Refuse indexed tables and columns, also inside dicts, that have a row in different places.

    Rows are paired by position, which goes wrong after one of them was sorted or filtered.
    """
    distinct: dict[str, Any] = {}
    for name, index in _indexes(tables):
        if not any(index.equals(other) for other in distinct.values()):
            distinct[name] = index
    for (first, one), (second, other) in combinations(distinct.items(), 2):
        if len(one) != len(other):
            continue
        shared = set(one) & set(other)
        # A new series counts from 0, which says nothing about the rows that it goes with.
        is_new = any(list(index) == list(range(len(index))) for index in (one, other))
        moved = any(a != b and a in shared for a, b in zip(one, other, strict=True))
        if moved and (not is_new or set(one) == set(other)):
            raise UsageError(
                f"{first} and {second} have rows of the same index in different orders. Put their "
                "rows in one order, or pass .to_numpy() to pair them as they stand."
            )


def _indexes(tables: Mapping[Any, Any], inside: str = "") -> Iterator[tuple[str, Any]]:
    for key, table in tables.items():
        name = f"{inside}[{key!r}]" if inside else str(key)
        if hasattr(table, "iloc"):
            yield name, table.index
        elif isinstance(table, Mapping):
            yield from _indexes(table, name)
        elif hasattr(table, "indexes") and table.dims and table.dims[0] in table.indexes:
            yield name, table.indexes[table.dims[0]]


class Match(IntEnum):
    """How well a label fits a name, best first."""

    EXACT = 0
    WITH_UNIT = 1
    RESPELT = 2
    WITH_REMARK = 3
    WRONG_UNIT = 4


def places(
    labels: list[Any], names: Mapping[str, str], others: Iterable[str] = (), *, strict: bool = False
) -> dict[str, int]:
    """Where each name is among the labels. ``names`` gives each one's label with its unit.

    A name that is not there to the letter may differ in case and spacing, or be followed by its
    unit. If it has no unit, any in brackets will do; if it has one, another is refused.

    Args:
        others: More names, which are not looked for but keep the labels that fit them better.
        strict: Refuse a second spelling of a name, even beside the exact one.
    """
    found = {}
    for name, hits in fitting(labels, names, others).items():
        fit, place = hits[0]
        if fit is Match.WRONG_UNIT:
            raise UsageError(
                f"There is no column {names[name]}, and {labels[place]} has another unit. "
                "Convert its values, and rename it."
            )
        if len(hits) > 1 and hits[1][0] <= (max(fit, Match.RESPELT) if strict else fit):
            raise UsageError(
                f"More than one column is called {name}: it is there twice, as {labels[place]!r} "
                f"and {labels[hits[1][1]]!r}. Remove or rename one."
            )
        found[name] = place
    return found


def fitting(
    labels: list[Any], names: Mapping[str, str], others: Iterable[str] = ()
) -> dict[str, list[tuple[Match, int]]]:
    """The places of the labels that fit each name better than any other name, best first."""
    shown = {**{name: name for name in others}, **names}
    by_key: dict[str, list[str]] = {}
    for name in shown:
        by_key.setdefault(loosely(name), []).append(name)
    hits: dict[str, list[tuple[Match, int]]] = {}
    for place, label in enumerate(labels):
        for text in _texts(label):
            fits = sorted(set(_fits(text, shown, by_key)))
            best = [name for fit, name in fits if fit == fits[0][0]]
            if len(best) == 1 and best[0] in names:
                hits.setdefault(best[0], []).append((fits[0][0], place))
    return {name: sorted(hits[name]) for name in names if name in hits}


def _texts(label: Any) -> set[str]:
    """A label's text, or that of each of its header rows."""
    parts = label if isinstance(label, tuple) else [label]
    return {part for part in parts if isinstance(part, str)}


def _fits(
    text: str, shown: Mapping[str, str], by_key: Mapping[str, list[str]]
) -> Iterator[tuple[Match, str]]:
    if text in shown:
        yield Match.EXACT, text
        return
    text = unicodedata.normalize("NFKC", written := text.strip())
    for name in by_key.get(loosely(text), ()):
        own, given = _OWN_UNIT.search(name), _OWN_UNIT.search(text)
        if own and given and not _is_same_unit(given[1] or given[2], own[1] or own[2]):
            yield Match.WRONG_UNIT, name
        else:  # our CSV files put an apostrophe before a name that looks like a formula
            yield (
                Match.EXACT if written in (name.strip(), f"'{name}".strip()) else Match.RESPELT,
                name,
            )
    for gap in _BEFORE_UNIT.finditer(text):
        stem, rest = text[: gap.start()], text[gap.end() :]
        bracketed = _BRACKETED.fullmatch(rest)
        for name in by_key.get(loosely(stem), ()):
            unit = shown[name][len(name) :].strip()[1:-1]
            if unit and _is_same_unit(bracketed[1] if bracketed else rest, unit):
                yield Match.WITH_UNIT if stem == name else Match.RESPELT, name
            elif bracketed and not _INDEX.match(rest):  # x[2] is a part of x
                last = re.split(r"[)\]]\s*[(\[]", bracketed[1])[-1]  # of "(measured) (kg)"
                is_wrong = unit and not _is_same_unit(last, unit)
                yield Match.WRONG_UNIT if is_wrong else Match.WITH_REMARK, name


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


def resembling(labels: list[Any], names: Iterable[str]) -> tuple[str, str] | None:
    """A label and a name that it may be meant for: misspelt, cut short, or with more words."""
    texts = [(text, loosely(text), _words(text)) for label in labels for text in _texts(label)]
    for name in names:
        key, words = loosely(name), _words(name)
        for text, text_key, text_words in texts:
            if SequenceMatcher(None, key, text_key).ratio() >= _TYPO_RATIO or any(
                _is_same_word(one, other) for one in words for other in text_words
            ):
                return text, name
    return None


def _words(text: str) -> list[str]:
    return [word.casefold() for word in _WORD.findall(text) if not word.isdigit()]


def _is_same_word(one: str, other: str) -> bool:
    short, long = sorted((one, other), key=len)
    return short == long or (len(short) >= _SHORTEST_STEM and long.startswith(short))
