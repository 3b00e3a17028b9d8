"""Export a policy as a CSV table on a grid of tasks, for a calibration tool or a spreadsheet."""

import io
import json
import math
import warnings
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, check_int
from ptme_gym.core.console import say
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.files import write_bytes
from ptme_gym.core.portable import in_parts
from ptme_gym.evaluation.record import as_columns
from ptme_gym.policy.controller_data import controller_data
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.listed import Listed
from ptme_gym.policy.table_file import LookupTable, nodes_of
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, LogSide, Side, listed
from ptme_gym.spaces.gym_spaces import Spaces

DEFAULT_POINTS = 17
#: A spreadsheet holds 1,048,576 rows. So many cells make a file of some 200 MB.
MAX_ROWS, MAX_CELLS = 1_000_000, 10_000_000

# How many random tasks measure the interpolation, and how many gaps between nodes are searched for
# jumps. Grids of many dimensions get fewer tasks, for so many of their corners in all.
_PROBES, _CORNERS = 4_096, 2**24
# A jump changes a solution value by this share of its side, within this share of a task's side and
# of the gap between two nodes, and at least so many times as fast as the interpolation does.
_JUMP, _WITHIN_SIDE, _WITHIN_GAP, _STEEPER = 0.05, 1 / 128, 1 / 8, 2.0
# A task keeps so many digits on its way through the unit cube.
_DIGITS = 13


@dataclass(frozen=True)
class TableAccuracy:
    """How far linear interpolation in a table strays from the policy, on random tasks.

    Attributes:
        largest: The largest error of each solution value, in own units. For a Choice, which is
            taken from the nodes that weigh most, a wrong label counts as 1.
        mean: The mean error, likewise.
        jumps: For each solution value that jumps between two nodes, one task at which it does.
    """

    largest: dict[str, float]
    mean: dict[str, float]
    jumps: dict[str, str]


def export_table(
    policy: Policy,
    spaces: Spaces,
    path: Path,
    points: int | Mapping[str, int] = DEFAULT_POINTS,
    meaning: Mapping[str, Any] = {},
    *,
    has_limits: bool = False,
) -> TableAccuracy:
    """Write a header, then each node's task and solution. Say how well the table interpolates.

    ``points`` is the number of nodes along each task value, or a dict of those numbers by name.
    A CSV file has no place for the problem's ``meaning``, so a controller's data go into a JSON
    file beside it, and any other legend is printed. Every task of a ``Listed`` policy is a node.
    They are the only nodes if no others exist, or if a grid through them is too large.
    """
    box = spaces.task
    axes = [
        _axis(side, count) for side, count in zip(box.sides, _counts(spaces, points), strict=True)
    ]
    nodes, interpolates = nodes_of(axes), True
    if isinstance(policy, Listed):
        own = _own_tasks(policy, box)
        axes = [np.union1d(axis, column) for axis, column in zip(axes, own.T, strict=True)]
        fits = math.prod(map(len, axes)) <= _most_rows(spaces)
        interpolates = policy.elsewhere is not None and fits
        nodes = nodes_of(axes) if interpolates else own

    def solve(tasks: Array) -> Array:
        return spaces.from_unit(in_parts(policy, box.to_unit(tasks), 16), tasks, strict=False)

    solutions = solve(nodes)
    if interpolates:
        errors = _strays(spaces, axes, solutions, solve)
        accuracy = TableAccuracy(*errors, _jumps(spaces, axes, nodes, solutions, solve))
        verdict = _in_words(accuracy, spaces.solution)
    else:
        exact = dict.fromkeys(spaces.solution.names, 0.0)
        accuracy = TableAccuracy(exact, dict(exact), {})
        verdict = "They are the problem's tasks: look one up, and do not interpolate."
    unsolved = _unsolved(spaces, solutions, nodes)
    columns = as_columns((box, spaces.solution), nodes, solutions, {})
    for header in list(columns)[len(box) :] if unsolved.any() else ():
        columns[header] = np.where(unsolved, np.array(None), columns[header])
    write_columns(stream := io.StringIO(), columns)
    text = stream.getvalue()
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    write_bytes(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))

    say(f"{path} has {len(nodes):,} nodes. {verdict}", stderr=True)
    if accuracy.jumps:
        (name, task), *others = accuracy.jumps.items()
        also = f", and so {'does' if len(others) == 1 else 'do'} {listed([n for n, _ in others])}"
        warnings.warn(
            f"{name} jumps between nodes of the table, near {task}{also * bool(others)}: "
            "interpolating across a jump gives a solution that suits neither side. Take the "
            "nearest node there, or use export_c.",
            stacklevel=3,
        )
    if unsolved.any():
        warnings.warn(
            f"At {unsolved.sum():,} of the nodes no solution keeps the linear constraints, such "
            f"as at {box.describe(nodes[unsolved][0])}. Their cells are empty.",
            stacklevel=3,
        )
    if data := controller_data(meaning, spaces.solution):
        beside = path.with_suffix(".controller.json")
        write_bytes(beside, json.dumps(data | {"legend": meaning["legend"]}, indent=1).encode())
        say(f"{beside} has the scaling and the formula that make its weights act.", stderr=True)
    elif legend := meaning.get("legend"):
        say("\n".join(legend), stderr=True)
    if has_limits and interpolates:
        warnings.warn(
            "The best solutions often lie right at a limit, so between its nodes the table may "
            "break limits that the policy keeps. Check what your tool reads from it with "
            "problem.outputs, or use export_c.",
            stacklevel=3,
        )
    return accuracy


def _own_tasks(policy: Listed, box: Bounds) -> Array:
    """The listed tasks in own units and in the order of a grid, as the user wrote them."""
    tasks = box.from_unit(policy.tasks)
    sizes = np.where(box.log, tasks, np.maximum(abs(box.low), abs(box.high)))
    decimals = _DIGITS - np.ceil(np.log10(np.where(sizes > 0, sizes, 1.0))).astype(int)
    tidy = np.vectorize(round)(tasks.astype(object), decimals)
    return np.unique(box.clip(tidy), axis=0)


def _most_rows(spaces: Spaces) -> int:
    return min(MAX_ROWS, MAX_CELLS // (len(spaces.task) + len(spaces.solution)))


def _counts(spaces: Spaces, points: int | Mapping[str, int]) -> list[int]:
    """The number of nodes along each side, if the table is not too large."""
    box = spaces.task
    by_name = points if isinstance(points, Mapping) else dict.fromkeys(box.names, points)
    if unknown := [name for name in by_name if name not in box.names]:
        raise unknown_name("task value in points:", unknown[0], box.names)
    asked = [check_int("points", by_name.get(name, DEFAULT_POINTS), 2) for name in box.names]
    most = _most_rows(spaces)

    def counts(at_most: int) -> list[int]:
        return [_count(s, min(n, at_most)) for s, n in zip(box.sides, asked, strict=True)]

    if (rows := math.prod(counts(max(asked)))) <= most:
        return counts(max(asked))
    fits = bisect_right(range(most + 1), most, lo=2, key=lambda n: math.prod(counts(n))) - 1
    mend = "No grid is small enough for so many task values: use export_c or export_onnx"
    if fits >= 2:
        how = f"At most {fits} points along each" if by_name is points else f"points={fits}"
        mend = f"{how} fits, with {math.prod(counts(fits)):,}"
    raise UsageError(f"The table would have {rows:,} rows, above the limit of {most:,}. {mend}.")


def _count(side: Side, points: int) -> int:
    """Every label and level is a node, and so is every whole number if there are few."""
    if isinstance(side, FixedSide | ChoiceSide):
        return side.n_codes
    if isinstance(side, LevelsSide):
        return len(side.values)
    return min(points, int(side.extent)) if side.step else points


def _axis(side: Side, count: int) -> Array:
    if isinstance(side, LevelsSide):
        return side.values
    spread = np.geomspace if isinstance(side, LogSide) else np.linspace
    tidy = np.array([float(f"{value:.15g}") for value in spread(side.low, side.high, count)])
    return np.unique(side.nearest(tidy))


def _unsolved(spaces: Spaces, solutions: Array, tasks: Array) -> Array:
    if spaces.linear is None:
        return np.zeros(len(tasks), bool)
    return spaces.linear.broken(solutions, tasks).sum(axis=1) > 0


def _strays(
    spaces: Spaces, axes: list[Array], solutions: Array, solve: Callable[[Array], Array]
) -> tuple[dict[str, float], dict[str, float]]:
    """The largest and the mean error of interpolating linearly in own units, as tools do."""
    task, box = spaces.task, spaces.solution
    count = int(np.clip(_CORNERS // 2 ** len(task.free) // len(box), 16, _PROBES))
    tasks = task.from_fractions(np.random.default_rng(0).random((count, len(task))))
    wanted = solve(tasks)
    rows = ~_unsolved(spaces, wanted, tasks)
    errors = abs(LookupTable(axes, solutions, box)(tasks) - wanted)
    errors = np.where(_is_choice(box), errors > 0, errors)
    errors = errors[rows] if rows.any() else np.full((1, len(box)), np.nan)
    return (
        dict(zip(box.names, errors.max(axis=0).tolist(), strict=True)),
        dict(zip(box.names, errors.mean(axis=0).tolist(), strict=True)),
    )


def _jumps(
    spaces: Spaces,
    axes: list[Array],
    nodes: Array,
    solutions: Array,
    solve: Callable[[Array], Array],
) -> dict[str, str]:
    """Bisect the gaps between nodes over which a value changes much, into the steeper half."""
    task, box = spaces.task, spaces.solution
    is_choice, rng = _is_choice(box), np.random.default_rng(0)

    def change(first: Array, second: Array, values: Array) -> Array:
        return np.where(is_choice[values], first != second, abs(first - second))

    jumps: dict[str, str] = {}
    shares = box.fractions(solutions)
    for at, axis in enumerate(axes):
        if isinstance(task.sides[at], ChoiceSide | LevelsSide | FixedSide):
            continue  # nothing lies between their nodes
        stride = math.prod(map(len, axes[at + 1 :]))
        rows = np.flatnonzero(nodes[:, at] < axis[-1])
        changes = change(shares[rows], shares[rows + stride], np.arange(len(box)))
        pairs = np.argwhere(changes >= _JUMP)
        gaps, values = pairs[rng.permutation(len(pairs))[:_PROBES]].T
        rows, each = rows[gaps], np.arange(len(gaps))
        tasks = nodes[rows]
        ends = task.fractions(np.array([tasks, nodes[rows + stride]]))
        heights = np.array([shares[rows, values], shares[rows + stride, values]])
        gap = ends[1, :, at] - ends[0, :, at]
        for _ in range(math.ceil(-math.log2(min(_WITHIN_GAP, _WITHIN_SIDE * (len(axis) - 1))))):
            tasks = task.from_fractions(ends.mean(axis=0))
            height = box.fractions(solve(tasks))[each, values]
            moved = 1 * (change(heights[0], height, values) >= change(height, heights[1], values))
            ends[moved, each], heights[moved, each] = task.fractions(tasks), height
        left, part = change(heights[0], heights[1], values), (ends[1, :, at] - ends[0, :, at]) / gap
        is_steep = (left >= _JUMP) & (left >= _STEEPER * part * changes[gaps, values])
        for row in np.flatnonzero(np.where(is_choice[values], part < 1, is_steep)):
            if (name := box.names[values[row]]) not in jumps:
                jumps[name] = _rounded(task, tasks[row])
    return {name: jumps[name] for name in box.names if name in jumps}


def _rounded(box: Bounds, point: Array) -> str:
    values = box.named(point).items()
    return (
        "(" + ", ".join(f"{n}={v:.4g}" if type(v) is float else f"{n}={v}" for n, v in values) + ")"
    )


def _in_words(accuracy: TableAccuracy, box: Bounds) -> str:
    """The value that strays most for its side, and the Choice that is most often wrong."""
    is_choice, clauses = _is_choice(box), []
    largest, mean = (np.array(list(one.values())) for one in (accuracy.largest, accuracy.mean))
    if len(numbers := [at for at in box.free.tolist() if not is_choice[at]]):
        at = max(numbers, key=lambda at: largest[at] / box.width[at])
        clauses.append(
            f"{box.label(at)} strays most from the policy: by up to {largest[at]:.3g}, which is "
            f"{largest[at] / box.width[at]:.2%} of its range, and by {mean[at]:.3g} on average"
        )
    if is_choice.any():
        at = int(np.argmax(np.where(is_choice, mean, -1)))
        clauses.append(f"{box.names[at]} gets another label on {mean[at]:.1%} of the tasks")
    return f"With linear interpolation between them, {'; '.join(clauses)}."


def _is_choice(box: Bounds) -> Array:
    return np.array([isinstance(side, ChoiceSide) for side in box.sides])
