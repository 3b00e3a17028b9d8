"""All that lies between a task and its solution in own units, as the exports record it."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.tracing import Traced
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import FixedSide, Side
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
        tasks.append(side.nearest(numbers[:, columns]))
        if not isinstance(side, FixedSide):
            codes.append(side.encode(tasks[-1]))
    unit = policy(np.concatenate(codes, axis=1))
    parts = [
        side.nearest(unit[:, :1]) if isinstance(side, FixedSide) else side.decode(unit[:, columns])
        for side, _, columns in _runs(spaces.solution)
    ]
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
