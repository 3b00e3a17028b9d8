"""The ids of evaluations: random numbers, which people see as words of consonants.

Such a word is no number, date or formula to a spreadsheet, and names a folder on any system.
"""

import os
import re
from collections.abc import Iterable, Iterator
from hashlib import blake2b

import numpy as np

from ptme_gym.core.checks import Array

#: Stands where a row has no id.
NO_ID = 0
_LETTERS = "bcdfghjklmnpqrstvwxz"
_LENGTH = 13
# The most that so many letters hold. Two of a million ids are the same once in 140,000 runs.
_BITS = 56
_PLACES = len(_LETTERS) ** np.arange(_LENGTH, dtype=np.int64)
_WORD = re.compile(f"[{_LETTERS}]{{{_LENGTH}}}")
# Any number will do that changes most of an id's letters.
_STAND_IN_SHIFT = 0x9E3779B97F4A7C
_AS_DIGITS = str.maketrans(_LETTERS, "0123456789abcdefghij")


def new_ids(count: int) -> Array:
    """So many ids. They come from the system, so copies of an agent never draw the same."""
    return _shortened(np.frombuffer(os.urandom(8 * count), np.uint64))


def ids_from(values: Array) -> Array:
    """An id for each row of floats that follows from the row and its place alone."""
    mixed = np.arange(len(values), dtype=np.uint64)
    for column in np.ascontiguousarray(values.T, np.float64).view(np.uint64):
        for word in (column, np.uint64(1)):  # a round of SplitMix64 for each
            mixed = (mixed + word) * np.uint64(0xBF58476D1CE4E5B9)
            mixed ^= mixed >> np.uint64(31)
    return _shortened(mixed)


def next_id(one: int) -> int:
    """The id of a second evaluation under the same id. Every copy of an agent gives it the same."""
    return int.from_bytes(blake2b(str(one).encode(), digest_size=_BITS // 8).digest()) or 1


def stand_ins(ids: Array, *, inverse: bool = False) -> Array:
    """The id of a row that answers each proposal by its values alone.

    It may be another person's measurement, so the proposal's own id stays free.
    """
    return (ids + (-_STAND_IN_SHIFT if inverse else _STAND_IN_SHIFT)) % 2**_BITS


def slips(ids: Array, known: Array) -> Iterator[tuple[int, int]]:
    """Pairs of an id and a known one that differ within two neighbouring letters."""
    for place in _PLACES[:-1] if len(ids) else ():
        rests = (one - one // place % len(_LETTERS) ** 2 * place for one in (ids, known))
        _, ours, theirs = np.intersect1d(*rests, return_indices=True)
        yield from zip(ids[ours].tolist(), known[theirs].tolist(), strict=True)


def spelt(ids: Array) -> Array:
    """The word of each id."""
    letters = np.array(list(_LETTERS))[ids[:, None] // _PLACES[::-1] % len(_LETTERS)]
    return letters.view(f"U{_LENGTH}").ravel()


def read_ids(cells: Iterable[object]) -> Array:
    """The inverse of ``spelt``. Anything else, such as a user's own numbering, is ``NO_ID``."""
    words = (str(cell).strip().lower() for cell in cells)
    numbers = [
        int(word.translate(_AS_DIGITS), len(_LETTERS)) if _WORD.fullmatch(word) else NO_ID
        for word in words
    ]
    return np.array(numbers, np.int64)


def _shortened(words: Array) -> Array:
    return np.maximum(words >> np.uint64(64 - _BITS), 1).astype(np.int64)
