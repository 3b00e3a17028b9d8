"""Values that people and spreadsheets have rounded, and the exact ones that they came from."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import FixedSide, IntegerSide, LevelsSide, LogSide, Side

# A spreadsheet keeps this many digits of a number.
_MOST_DIGITS = 15
# 12300 may be 12345 at three digits, but 100 is not taken for 140 at one.
_FEWEST_DIGITS = 3
# Nobody types ten digits.
_TYPED_PRECISION = 1e-9
# The share of a side by which a rig may pass a bound. Further out, it is another experiment.
_PAST_BOUND = 0.01
# The share by which rounding may.
_ROUNDED_PAST_BOUND = 0.02
# The share of a side by which a value may miss its original: one decimal on a side from 0 to 1.
_FROM_ORIGINAL = 0.05
# Excel cuts digits off, and pandas reads the last ones loosely.
_PARSING_ERROR = 1e-11
_SMALLEST = 1e-200
_ULPS = 4 * np.finfo(float).eps


def rounding(values: Array) -> Array:
    """How far each value may lie from one that was rounded to it: half of its last digit."""
    size = np.abs(np.where(np.isfinite(values), values, 0.0)).ravel()
    first = 10.0 ** np.floor(np.log10(np.maximum(size, _SMALLEST)))
    unit, still_round = np.zeros(len(size)), np.arange(len(size))
    for digits in range(_MOST_DIGITS, 0, -1):
        step, some = first[still_round] / 10.0 ** (digits - 1), size[still_round]
        is_round = np.abs(np.round(some / step) * step - some) <= _ULPS * some
        still_round = still_round[is_round]
        unit[still_round] = step[is_round]
    unit = np.minimum(unit, np.maximum(first / 10 ** (_FEWEST_DIGITS - 1), 1.0))
    return (np.where(size > 0, unit, 1.0) / 2 + _PARSING_ERROR * size).reshape(values.shape)


def is_computed(values: Array) -> Array:
    """Which values have more digits than anyone types, and so may come back with fewer."""
    return rounding(values) < _TYPED_PRECISION * np.abs(values)


def mended(bounds: Bounds, points: Array) -> Array:
    """Points in which a value that is a bound or a level once rounded has become that."""
    points = points.copy()
    for index in np.flatnonzero(bounds.outside(points).any(axis=0)).tolist():
        side, values = bounds.sides[index], points[:, index]
        if not isinstance(side.declared, IntegerSide):
            legal = side.nearest(values)
            room = np.minimum(rounding(values), _ROUNDED_PAST_BOUND * _length(side, legal))
            points[:, index] = np.where(np.abs(values - legal) <= room, legal, values)
    return np.where(bounds.outside(points), points, bounds.clip(points))


def too_far(bounds: Bounds, points: Array) -> Array:
    """Which values are outside, by more than a rig misses a setting that lies on a bound."""
    outside = bounds.outside(points)
    for index in np.flatnonzero(outside.any(axis=0)).tolist():
        side, values = bounds.sides[index], points[:, index]
        if not isinstance(side.declared, IntegerSide | LevelsSide):
            legal = side.nearest(values)
            outside[:, index] &= ~(np.abs(values - legal) <= _PAST_BOUND * _length(side, legal))
    return outside


def leeways(bounds: Bounds, points: Array, share: float = _FROM_ORIGINAL) -> Array:
    """How far each value may lie from its original: by its digits, and that share of its side."""
    room = np.zeros(points.shape)
    for index, side in enumerate(bounds.sides):
        if not isinstance(side, IntegerSide | LevelsSide | FixedSide):
            room[:, index] = share * _length(side, points[:, index])
    return np.minimum(rounding(points), np.nan_to_num(room))


def _length(side: Side, values: Array) -> Array:
    """A side's length in own units, at the scale that it has around each value."""
    if isinstance(side, LogSide):
        return side.extent * np.abs(values)
    return np.abs(values) if isinstance(side, FixedSide) else np.full(values.shape, side.extent)


def within(rows: Array, leeways: Array, originals: Array) -> list[Array]:
    """For each row, the indices of the originals within its leeway, the nearest first."""
    if not len(originals):
        return [np.empty(0, int)] * len(rows)
    key = max(range(rows.shape[1]), key=lambda column: len(np.unique(originals[:, column])))
    order = originals[:, key].argsort(kind="stable")
    keys, found = originals[order, key], []
    for row, room in zip(rows, leeways, strict=True):
        first, last = (
            keys.searchsorted(row[key] - room[key]),
            keys.searchsorted(row[key] + room[key], "right"),
        )
        near = order[first:last]
        gaps = np.abs(originals[near] - row)
        close = (gaps <= room).all(axis=1)
        distances = (gaps[close] / np.where(room > 0, room, 1.0)).sum(axis=1)
        found.append(near[close][np.lexsort((near[close], distances))])
    return found


def paired(candidates: list[Array]) -> Array:
    """One of its candidates for as many rows as can have their own, and -1 for the rest."""
    owners: dict[int, int] = {}
    chosen = np.full(len(candidates), -1)
    for start in range(len(candidates)):
        # Breadth first, for a chain of rows that can each move on to another candidate.
        reached_from: dict[int, int] = {}
        queue, free = [start], -1
        for row in queue:
            fresh = [one for one in candidates[row].tolist() if one not in reached_from]
            reached_from |= dict.fromkeys(fresh, row)
            if (free := next((one for one in fresh if one not in owners), -1)) >= 0:
                break
            queue += [owners[one] for one in fresh]
        while free >= 0:
            owners[free] = row = reached_from[free]
            chosen[row], free = free, int(chosen[row])
    return chosen
