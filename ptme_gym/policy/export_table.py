"""Export a policy as a CSV table on a grid of tasks, for a calibration tool or a spreadsheet."""

import io
import json
import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.console import say
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.files import write_bytes
from ptme_gym.core.portable import in_parts
from ptme_gym.evaluation.record import as_columns
from ptme_gym.policy.breakpoints import DEFAULT_POINTS, Points, axes_for, most_rows
from ptme_gym.policy.controller_data import controller_data
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.listed import Listed
from ptme_gym.policy.table_file import LookupTable, nodes_of
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, listed
from ptme_gym.spaces.gym_spaces import Spaces

# How many random tasks measure the interpolation, and how many gaps between nodes are searched for
# jumps. Grids of many dimensions get fewer tasks, for so many of their corners in all.
_PROBES, _CORNERS = 4_096, 2**24
# A jump changes a solution value by this share of its side, within this share of a task's side and
# of the gap between two nodes, and at least so many times as fast as the interpolation does.
_JUMP, _WITHIN_SIDE, _WITHIN_GAP, _STEEPER = 0.05, 1 / 128, 1 / 8, 2.0
# A task keeps so many digits on its way through the unit cube.
_DIGITS = 13
# Cells are too coarse if the table keeps the limits on this share of the tasks fewer than the
# policy. So many of them are named.
_LOST_SHARE, _NAMED_CELLS = 0.002, 3

#: From a batch of tasks to their solutions, in own units.
Solve = Callable[[Array], Array]


class Outlook(NamedTuple):
    """What models expect on a fair sample of tasks. Each pair is the table's, then the policy's."""

    tasks: Array
    #: For each task, the chance that the limits and any linear constraints hold.
    chances: tuple[Array, Array]
    #: The mean fitness, if it is modelled.
    fitness: tuple[float, float] | None


#: From the policy's own table, the policy, and which nodes must stay, to a table that keeps the
#: limits. It has no outlook if the problem has limits that cannot be modelled.
Fit = Callable[[LookupTable, Solve, Array], tuple[LookupTable, Outlook | None]]


@dataclass(frozen=True)
class TableAccuracy:
    """How far linear interpolation in a table strays from the policy, and keeps the limits.

    Attributes:
        largest: The largest error of each solution value on random tasks, in own units. For a
            Choice, a wrong label counts as 1.
        mean: The mean error, likewise.
        jumps: For each solution value that jumps between two nodes, one task at which it does.
        feasible_share: On what share of the tasks the models expect it to keep the limits and any
            linear constraints. It is None if there are none, or no models of them.
        too_coarse: The cells between breakpoints in which it should break limits that the policy
            keeps, in words and the worst first.
    """

    largest: dict[str, float]
    mean: dict[str, float]
    jumps: dict[str, str]
    feasible_share: float | None = None
    too_coarse: tuple[str, ...] = ()


def export_table(
    policy: Policy,
    spaces: Spaces,
    path: Path,
    points: Points = DEFAULT_POINTS,
    meaning: Mapping[str, Any] = {},
    *,
    has_limits: bool = False,
    fit: Fit | None = None,
) -> TableAccuracy:
    """Write a header, then each node's task and solution. Say how well the table interpolates.

    A CSV file has no place for the problem's ``meaning``, so a controller's data go into a JSON
    file beside it, and any other legend is printed.
    """
    box = spaces.task
    axes, nodes, is_listed = _layout(policy, spaces, points)

    def solve(tasks: Array) -> Array:
        unit = in_parts(
            lambda some: policy(box.to_unit(some)), tasks, box.dim + spaces.solution.dim
        )
        return spaces.from_unit(unit, tasks, strict=False)

    solutions = solve(nodes)
    unsolved = _unsolved(spaces, solutions, nodes)
    outlook = None
    if axes:
        jumps = _jumps(spaces, axes, nodes, solutions, solve)
        table = LookupTable(axes, np.where(unsolved[:, None], np.nan, solutions), spaces.solution)
        if fit:
            table, outlook = fit(table, solve, is_listed)
        solutions = np.where(unsolved[:, None], solutions, table.solutions)
        accuracy = TableAccuracy(*_strays(spaces, table, solve), jumps)
        verdict = _in_words(accuracy, spaces.solution)
        if outlook:
            share, cells = float(outlook.chances[0].mean()), _too_coarse(box, table, outlook)
            accuracy = replace(accuracy, feasible_share=share, too_coarse=cells)
            verdict += _outlook_in_words(outlook)
    else:
        exact = dict.fromkeys(spaces.solution.names, 0.0)
        accuracy = TableAccuracy(exact, dict(exact), {})
        verdict = "They are the problem's tasks: look one up, and do not interpolate."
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
            "interpolating across a jump gives a solution that suits neither side. Put two "
            "breakpoints close together there, or use export_c.",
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
    if cells := accuracy.too_coarse:
        more = f", and in {len(cells) - _NAMED_CELLS:,} more cells" * (len(cells) > _NAMED_CELLS)
        warnings.warn(
            "The breakpoints are too coarse for a table to keep limits that the policy keeps, at "
            f"{', at '.join(cells[:_NAMED_CELLS])}{more}. Add breakpoints there, or use export_c.",
            stacklevel=3,
        )
    if has_limits and axes and not outlook:
        warnings.warn(
            "The table was not fitted to the limits, so between its nodes it may break limits that "
            "the policy keeps. The fit needs enough evaluations, and not too many values. Check "
            "the table with verify, or use export_c.",
            stacklevel=3,
        )
    return accuracy


def _layout(policy: Policy, spaces: Spaces, points: Points) -> tuple[list[Array], Array, Array]:
    """The axes, the nodes, and which of those are tasks of a ``Listed`` policy.

    Such tasks add breakpoints, except among the user's own. Without any of those they are the only
    nodes, with no axes, if no other tasks exist or a grid through them is too large.
    """
    axes, are_own = axes_for(spaces, points)
    if not isinstance(policy, Listed):
        nodes = nodes_of(axes)
        return axes, nodes, np.zeros(len(nodes), bool)
    tasks = _own_tasks(policy, spaces.task)
    finer = [
        axis if is_own else np.union1d(axis, column)
        for axis, is_own, column in zip(axes, are_own, tasks.T, strict=True)
    ]
    fits = math.prod(map(len, finer)) <= most_rows(spaces)
    if not any(are_own) and (policy.elsewhere is None or not fits):
        return [], tasks, np.ones(len(tasks), bool)
    axes = finer if fits else axes
    nodes = nodes_of(axes)
    return axes, nodes, policy.lists(spaces.task.to_unit(nodes))


def _own_tasks(policy: Listed, box: Bounds) -> Array:
    """The listed tasks in own units and in the order of a grid, as the user wrote them."""
    tasks = box.from_unit(policy.tasks)
    sizes = np.where(box.log, tasks, np.maximum(abs(box.low), abs(box.high)))
    decimals = _DIGITS - np.ceil(np.log10(np.where(sizes > 0, sizes, 1.0))).astype(int)
    tidy = np.vectorize(round)(tasks.astype(object), decimals)
    return np.unique(box.clip(tidy), axis=0)


def _unsolved(spaces: Spaces, solutions: Array, tasks: Array) -> Array:
    if spaces.linear is None:
        return np.zeros(len(tasks), bool)
    return spaces.linear.broken(solutions, tasks).sum(axis=1) > 0


def _strays(
    spaces: Spaces, table: LookupTable, solve: Solve
) -> tuple[dict[str, float], dict[str, float]]:
    """The largest and the mean error of interpolating."""
    task, box = spaces.task, spaces.solution
    count = int(np.clip(_CORNERS // table.n_corners // len(box), 16, _PROBES))
    tasks = task.from_fractions(np.random.default_rng(0).random((count, len(task))))
    errors = abs(table(tasks) - solve(tasks))
    rows = ~np.isnan(errors).any(axis=1)
    errors = np.where(_is_choice(box), errors > 0, errors)
    errors = errors[rows] if rows.any() else np.full((1, len(box)), np.nan)
    return (
        dict(zip(box.names, errors.max(axis=0).tolist(), strict=True)),
        dict(zip(box.names, errors.mean(axis=0).tolist(), strict=True)),
    )


def _jumps(
    spaces: Spaces, axes: list[Array], nodes: Array, solutions: Array, solve: Solve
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


def _too_coarse(box: Bounds, table: LookupTable, outlook: Outlook) -> tuple[str, ...]:
    own, policys = outlook.chances
    is_lost = policys - own > 0.5
    if (policys - own).mean() < _LOST_SHARE:
        return ()

    def stretch(at: int, value: float) -> str:
        side, axis = box.sides[at], table.axes[at]
        if isinstance(side, ChoiceSide) or (side.step and value in axis):
            return f"{box.names[at]}={side.shown(np.array([value])).item()}"
        ends = np.union1d(axis, [side.low, side.high])
        first = ends[1:-1].searchsorted(value)
        return f"{box.names[at]} from {ends[first]:.6g} to {ends[first + 1]:.6g}"

    cells = Counter(
        "(" + ", ".join(stretch(at, task[at]) for at in box.free.tolist()) + ")"
        for task in outlook.tasks[is_lost]
    )
    return tuple(cell for cell, _ in cells.most_common())


def _outlook_in_words(outlook: Outlook) -> str:
    own, policys = (f"{chances.mean():.1%}" for chances in outlook.chances)
    words = f" It should keep the limits on {own} of the tasks, and the policy on {policys}."
    if outlook.fitness:
        words += " Their mean fitness should be {:.5g} and {:.5g}.".format(*outlook.fitness)
        words += " That is by models of the evaluations: verify checks it with real runs."
    return words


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
