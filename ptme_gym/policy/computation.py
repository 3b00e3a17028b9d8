"""All that lies between a task and its solution in own units, as the exports record it."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import look_up, rank
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.tracing import Traced
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, Side
from ptme_gym.spaces.gym_spaces import Spaces


class Computation(NamedTuple):
    """A graph from ``task`` to ``solution``, and the type of number that it needs inside."""

    task: Traced
    solution: Traced
    dtype: type[np.floating[Any]]


def record(policy: Policy, spaces: Spaces) -> Computation:
    """Record ``solve``, with tasks clipped to their bounds. A NaN makes the whole solution NaN."""
    given: Any = Traced("input", [], [len(spaces.task)])
    is_number = given == given
    numbers = np.where(is_number, given, spaces.task.low)
    tasks, codes = [], []
    for side, columns, _ in _runs(spaces.task):
        tasks.append(_nearest(side, numbers[:, columns]))
        if not isinstance(side, FixedSide):
            codes.append(_encode(side, tasks[-1]))
    unit = policy(np.concatenate(codes, axis=1))
    parts = [_decode(side, unit, columns) for side, _, columns in _runs(spaces.solution)]
    solution = np.concatenate(parts, axis=1)
    if spaces.linear is not None:
        solution = spaces.linear.portable(solution, np.concatenate(tasks, axis=1))
    result: Any = np.where(is_number.all(axis=1)[:, None], solution, np.nan)
    # The projection tells a kept constraint from a broken one by margins far below float32's.
    return Computation(given, result, np.float32 if spaces.linear is None else np.float64)


def _runs(box: Bounds) -> Iterator[tuple[Side, slice, slice]]:
    """Neighbouring sides that convert together, with their columns in a point and in the cube."""
    start = unit_start = 0
    for _, run in groupby(box.sides, lambda side: type(side) if side.stacks else side):
        first, *rest = run
        columns = slice(start, start + 1 + len(rest))
        n_codes = 0 if isinstance(first, FixedSide) else first.n_codes + len(rest)
        side = type(first)(box.low[columns], box.high[columns]) if rest else first
        yield side, columns, slice(unit_start, unit_start + n_codes)
        start, unit_start = columns.stop, unit_start + n_codes


def _level(side: LevelsSide, values: Array) -> Array:
    return rank((side.values[1:] + side.values[:-1]) / 2, values)


def _nearest(side: Side, values: Array) -> Array:
    if isinstance(side, LevelsSide):
        return look_up(side.values, _level(side, values))
    return side.nearest(values)


def _encode(side: Side, values: Array) -> Array:
    if isinstance(side, LevelsSide):
        return (_level(side, values) + 0.5) * side.step
    return side.encode(values)


def _decode(side: Side, unit: Array, columns: slice) -> Array:
    if isinstance(side, FixedSide):
        return 0.0 * unit[:, :1] + side.low
    codes = unit[:, columns]
    if isinstance(side, ChoiceSide):
        return look_up(side.indices, codes.argmax(axis=1)[:, None])
    if isinstance(side, LevelsSide):
        count = len(side.values)
        return look_up(side.values, np.floor(codes * count).clip(0, count - 1))
    return side.decode(codes)
