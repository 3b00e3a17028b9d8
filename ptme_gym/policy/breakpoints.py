"""Where a lookup table's nodes lie along each task value."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, as_floats, check_int
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, LogSide, Side
from ptme_gym.spaces.gym_spaces import Spaces

#: How many breakpoints each task value has; or by name, that number or the breakpoints themselves.
Points = int | Mapping[str, int | Sequence[float] | Array]

DEFAULT_POINTS = 17
#: A spreadsheet holds 1,048,576 rows. So many cells make a file of some 200 MB.
MAX_ROWS, MAX_CELLS = 1_000_000, 10_000_000


def most_rows(spaces: Spaces) -> int:
    return min(MAX_ROWS, MAX_CELLS // (len(spaces.task) + len(spaces.solution)))


def axes_for(spaces: Spaces, points: Points) -> tuple[list[Array], list[bool]]:
    """Each task value's breakpoints, and whether those are the user's own."""
    box = spaces.task
    if not isinstance(points, Mapping) and _is_several(points):
        raise UsageError(
            "points takes breakpoints under their task value's name, as in "
            f"{{{box.names[0]!r}: [...]}}."
        )
    by_name = points if isinstance(points, Mapping) else dict.fromkeys(box.names, points)
    if unknown := [name for name in by_name if name not in box.names]:
        raise unknown_name("task value in points:", unknown[0], box.names)
    given = [by_name.get(name, DEFAULT_POINTS) for name in box.names]
    own = {at: _checked(box, at, one) for at, one in enumerate(given) if _is_several(one)}
    asked = {at: check_int("points", one, 2) for at, one in enumerate(given) if at not in own}

    def n_rows(at_most: float) -> int:
        counts = [_count(box.sides[at], int(min(n, at_most))) for at, n in asked.items()]
        return math.prod([*counts, *map(len, own.values())])

    if (rows := n_rows(math.inf)) > (most := most_rows(spaces)):
        fits = bisect_right(range(most + 1), most, lo=2, key=n_rows) - 1
        mend = "No grid is small enough for so many task values: use export_c or export_onnx"
        if fits >= 2:
            how = f"At most {fits} points along each" if by_name is points else f"points={fits}"
            mend = f"{how} fits, with {n_rows(fits):,}"
        elif own:
            mend = "Give fewer breakpoints, or use export_c or export_onnx"
        raise UsageError(
            f"The table would have {rows:,} rows, above the limit of {most:,}. {mend}."
        )
    axes = own | {at: _even(box.sides[at], count) for at, count in asked.items()}
    return [axes[at] for at in range(len(box))], [at in own for at in range(len(box))]


def _is_several(given: Any) -> bool:
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def _checked(box: Bounds, at: int, given: Any) -> Array:
    name, side = box.names[at], box.sides[at]
    if isinstance(side, ChoiceSide | FixedSide):
        raise UsageError(
            f"Every value that {name} can take gets its own rows: leave it out of points."
        )
    values = as_floats(f"The breakpoints of {name}", given)
    if values.ndim != 1 or len(values) < 2:
        raise UsageError(
            f"The breakpoints of {name} must be a flat list of at least two, got {given!r:.80}. "
            "To give only their number, leave out the brackets."
        )
    for value in values[~side.holds(values)]:
        raise UsageError(f"A breakpoint of {name} is {side.fault(value)}.")
    values = side.nearest(values)
    for place in np.flatnonzero(np.diff(values) <= 0):
        raise UsageError(
            f"The breakpoints of {name} have {values[place + 1]:.10g} after {values[place]:.10g}: "
            "give each once, in ascending order."
        )
    return values


def _count(side: Side, points: int) -> int:
    """Every label and level is a node, and so is every whole number if there are few."""
    if isinstance(side, FixedSide | ChoiceSide):
        return side.n_codes
    if isinstance(side, LevelsSide):
        return len(side.values)
    return min(points, int(side.extent)) if side.step else points


def _even(side: Side, points: int) -> Array:
    if isinstance(side, LevelsSide):
        return side.values
    spread = np.geomspace if isinstance(side, LogSide) else np.linspace
    values = spread(side.low, side.high, _count(side, points))
    return np.unique(side.nearest(np.array([float(f"{value:.15g}") for value in values])))
