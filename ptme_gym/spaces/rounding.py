"""Values that people and spreadsheets have rounded, and the exact ones that they came from."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import FixedSide, IntegerSide, LevelsSide, LogSide, Side

# A spreadsheet keeps this many digits of a number.
_MOST_DIGITS = 15
# 12300 may be 12345 at three digits, but 100 is not taken for 140 at one.
_FEWEST_DIGITS = 3
# The share of a side by which a value may pass a bound. Further out, it is another experiment.
_PAST_BOUND = 0.02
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


def unrounded(side: Side, values: Array) -> Array:
    """A side's values, where those that are a bound or a level once rounded become that."""
    if isinstance(side.declared, IntegerSide):
        return values
    legal = side.nearest(values)
    room = _PAST_BOUND * _length(side, legal)
    return np.where(np.abs(values - legal) <= np.minimum(rounding(values), room), legal, values)


def mended(bounds: Bounds, points: Array) -> tuple[Array, Array]:
    """Points with each value ``unrounded``, and how far each value may lie from its original."""
    digits, points, room = rounding(points), points.copy(), np.zeros(points.shape)
    for index in np.flatnonzero(bounds.outside(points).any(axis=0)).tolist():
        points[:, index] = unrounded(bounds.sides[index], points[:, index])
    points = np.where(bounds.outside(points), points, bounds.clip(points))
    for index, side in enumerate(bounds.sides):
        if not isinstance(side, IntegerSide | LevelsSide | FixedSide):
            room[:, index] = _FROM_ORIGINAL * _length(side, points[:, index])
    return points, np.minimum(digits, np.nan_to_num(room))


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
