"""Move a lookup table's nodes, as little as it takes for its interpolation to keep the limits.

The table has to keep each limit as well as the policy does, by PT-BO's models, on a fine grid of
tasks. An interpolated real value is linear in the nodes, so a few rounds of one linear program move
those. Whole values and labels then change where that has not been enough. Random tasks check the
result, and those that fail join the grid for another attempt.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ptme_gym.agents.table_limits import Limits, lengths
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.export_table import Outlook, Solve
from ptme_gym.policy.table_file import LookupTable, nodes_of
from ptme_gym.spaces.codes import ChoiceSide

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent

# The fine grid has at most so many tasks, and cuts a cell into at most so many parts along an axis.
_TASKS, _PARTS = 8_192, 32
# With many limits and values it has fewer tasks, for so many slopes, but never fewer than this.
_SLOPES, _FEWEST_TASKS = 2**22, 512
# So many of its tasks hold each node in place. Nodes of a finer table move together.
_TASKS_PER_NODE = 16
# There are so many attempts, unless the table loses less than this share of the tasks.
_ATTEMPTS, _GOOD_ENOUGH = 3, 5e-4
# Distances are in shares of a side. The table keeps the policy's own distance from a limit up to
# the first. On top comes the second, for a spreadsheet's rounding, or float32's if that is more.
_NEAR, _ROUNDING = 1e-3, 1e-5
# There are at most so many linear programs. The first moves a node at most so far, and each later
# one by this share of that. Over the last distance the limits are as good as straight.
_ROUNDS, _FIRST_RADIUS, _SHRINKING, _SETTLED = 8, 0.25, 0.6, 3e-3
# A program has so many rows, the limits that are nearest to being broken, and so many entries.
_ROWS, _ENTRIES = 32_768, 2**20
# A move pays for the cost that it adds, whose usual slope is 1, and this much for its length. Going
# past a limit on one task costs so many times as much as moving the whole table that far.
_MOVE_PRICE, _LIMIT_PRICE = 0.1, 10.0
# Where nodes have moved so far and this share of a cell still breaks a limit, the policy jumps
# over something. Moving them on would only narrow the gap, at a high cost.
_FAR, _STILL_BROKEN = 0.1, 0.1
# Whole values and labels change at most so many times in an attempt.
_SWEEPS = 6


def fit_table(
    agent: "Agent", table: LookupTable, solve: Solve, is_pinned: Array
) -> tuple[LookupTable, Outlook | None]:
    """An agent's ``Fit``, as ``policy/export_table.py`` describes it."""
    problem = agent.problem
    has_limits = bool(problem.output_spec.limits)
    if not (has_limits or problem.gym_spaces.linear) or table.n_corners > _TASKS / _TASKS_PER_NODE:
        return table, None
    with one_thread(scipy=True):
        limits = Limits.of(agent)
        table, outlook = _NodeFitter(limits, table, solve, is_pinned).fitted()
    return table, None if has_limits and not limits.models else outlook


@dataclass(frozen=True)
class _Sample:
    """Tasks with the policy's solutions, and on each task two values of each limit.

    Attributes:
        allowed: Above this, the table is less safe than both the policy and the models' margin.
        aims: What real values are fitted to, which is a little safer.
    """

    tasks: Array
    wanted: Array
    allowed: Array
    aims: Array

    def __getitem__(self, rows: Array) -> "_Sample":
        return _Sample(*(column[rows] for column in vars(self).values()))


class _NodeFitter:
    """The fit of ``plain``, a table of the policy's own solutions, whose pinned nodes stay."""

    def __init__(self, limits: Limits, plain: LookupTable, solve: Solve, is_pinned: Array) -> None:
        self._limits = limits
        self._plain = plain
        self._solve = solve
        self._problem = problem = limits.problem
        self._box = box = plain.box
        self._nodes = nodes_of(plain.axes)
        self._is_free = ~is_pinned & ~np.isnan(plain.solutions).any(axis=1)
        is_own = (box.width > 0) & ~np.isin(box.names, problem.shared)
        has_steps = np.array([side.step > 0 for side in box.sides])
        self._real = np.flatnonzero(is_own & ~has_steps)
        self._is_stepped = is_own & has_steps
        self._rng = np.random.default_rng(0)
        n_slopes = (1 + limits.count) * len(box)
        self._count = int(np.clip(_SLOPES // n_slopes, _FEWEST_TASKS, _TASKS))

    def fitted(self) -> tuple[LookupTable, Outlook]:
        table, tasks, given_up = self._plain, self._fine_grid(), np.empty(0, int)
        for _ in range(_ATTEMPTS):
            sample = self._sample(tasks)
            sample = sample[~np.isin(self._cells(sample.tasks), given_up)]
            if self._excesses(table, sample).any():
                table = self._mended(table, sample)
            if len(hopeless := self._hopeless(table, sample)):
                given_up = np.append(given_up, hopeless)
                sample = sample[~np.isin(self._cells(sample.tasks), hopeless)]
                table = self._mended(self._plain, sample)

            outlook = self._outlook(table, self._occurring(self._count))
            losses = (outlook.chances[1] - outlook.chances[0]).clip(0.0)
            losses[np.isin(self._cells(outlook.tasks), given_up)] = 0.0
            losses[np.isnan(table(outlook.tasks)).any(axis=1)] = 0.0
            if losses.mean() < _GOOD_ENOUGH:
                break
            tasks = np.vstack([tasks, np.unique(outlook.tasks[losses > _GOOD_ENOUGH], axis=0)])
        return table, outlook

    def _mended(self, table: LookupTable, sample: _Sample) -> LookupTable:
        if not len(sample.tasks):
            return table
        table = self._moved(table, sample)
        stepped = self._stepped(table, sample)
        return table if stepped is table else self._moved(stepped, sample)

    # The tasks.

    def _occurring(self, count: int) -> Array:
        source = self._problem.task_source
        return source.in_own_units(source.even(0, count, int(self._rng.integers(2**31))))

    def _fine_grid(self) -> Array:
        """It has the nodes and the middles between them, where interpolation errs most."""
        source, box = self._problem.task_source, self._problem.task_bounds

        def cut(parts: int) -> list[Array]:
            axes = []
            for side, axis in zip(box.sides, self._plain.axes, strict=True):
                ends = np.union1d(axis, [side.low, side.high])
                places = np.linspace(0, len(ends) - 1, parts * (len(ends) - 1) + 1)
                if self._is_stepped.any():  # such a value switches in the middle: take both sides
                    is_middle = np.isclose(places % 1, 0.5)
                    places = np.r_[places - _ROUNDING * is_middle, places + _ROUNDING * is_middle]
                axes.append(np.unique(side.nearest(np.interp(places, range(len(ends)), ends))))
            return axes

        parts = 2
        while parts < _PARTS and math.prod(map(len, cut(parts + 2))) <= self._count:
            parts += 2
        axes = cut(parts)
        if math.prod(map(len, axes)) <= self._count:
            tasks = nodes_of(axes)
        else:
            tasks = np.column_stack([self._rng.choice(axis, self._count) for axis in axes])
        if source.table is None:
            return tasks
        near = tasks[~source.far(box.to_unit(tasks))]
        return np.unique(np.vstack([near, self._occurring(self._count // 2)]), axis=0)

    def _sample(self, tasks: Array) -> _Sample:
        """Of those tasks for which the table has a solution."""
        tasks = tasks[~np.isnan(self._plain(tasks)).any(axis=1)]
        wanted = self._solve(tasks)
        values, slopes, _ = self._limits.read(tasks, wanted)
        steepness = np.linalg.norm(slopes[..., self._real], axis=2)
        blurs = float(np.finfo(np.float32).eps) * abs(wanted) / lengths(self._box, wanted)
        errors = slopes * blurs.clip(_ROUNDING, _NEAR)[:, None]
        aims = np.maximum(values, -_NEAR * steepness)
        aims -= np.linalg.norm(errors[..., self._real], axis=2)
        return _Sample(tasks, wanted, np.maximum(values, 0.0) + _ROUNDING / 10, aims)

    def _cells(self, tasks: Array) -> Array:
        return self._plain.corners(tasks)[0][:, 0]

    def _excesses(self, table: LookupTable, sample: _Sample) -> Array:
        """How far the table goes beyond what is allowed on each task, or 0."""
        values = self._limits.read(sample.tasks, table(sample.tasks)).values
        return (values - sample.allowed).max(axis=1, initial=0.0)

    def _hopeless(self, table: LookupTable, sample: _Sample) -> Array:
        """The cells that should be left as they were."""
        moves = abs(self._box.fractions(self._filled(table)) - self._box.fractions(self._filled()))
        furthest = moves[:, self._real].max(axis=1, initial=0.0)
        nodes, weights = table.corners(sample.tasks)
        cells = np.unique(nodes[((furthest[nodes] > _FAR) & (weights > 0)).any(axis=1), 0])
        if not len(cells):
            return cells
        sample = sample[np.isin(nodes[:, 0], cells)]
        owners = cells.searchsorted(self._cells(sample.tasks))
        own, policys = self._outlook(table, sample.tasks).chances
        n_broken = np.bincount(owners, policys - own)
        return cells[n_broken > _STILL_BROKEN * np.bincount(owners)]

    def _outlook(self, table: LookupTable, tasks: Array) -> Outlook:
        wanted, found = self._solve(tasks), table(tasks)
        is_empty: Any = np.isnan(found).any(axis=1)
        own = self._limits.expect(tasks, np.where(is_empty[:, None], wanted, found))
        policys = self._limits.expect(tasks, wanted)
        fitness = (float(own[1].mean()), float(policys[1].mean())) if self._limits.models else None
        return Outlook(tasks, (own[0] * ~is_empty, policys[0]), fitness)

    # Real values.

    def _moved(self, table: LookupTable, sample: _Sample) -> LookupTable:
        """With better real values."""
        for count in range(_ROUNDS if len(self._real) else 0):
            moves = self._best_moves(table, sample, _FIRST_RADIUS * _SHRINKING**count)
            before = self._filled(table)
            solutions = before.copy()
            solutions[:, self._real] += self._spread(moves)
            table = self._with(solutions)
            size = (abs(self._filled(table) - before) / lengths(self._box, before)).max()
            if size < _SETTLED:
                break
        return table

    def _best_moves(self, table: LookupTable, sample: _Sample, radius: float) -> Array:
        """One linear program. It gives the move of each real value at each of the ``_handles``.

        Its variables are those values' rises and falls from the plain table, in shares of their
        sides, and how far each limit is exceeded.
        """
        from scipy import sparse
        from scipy.optimize import linprog

        box, real, rows = self._box, self._real, self._handles[1]
        start, now = (self._filled(one)[rows][:, real].T for one in (self._plain, table))
        scales = lengths(box, self._filled()[rows])[:, real].T
        shifts = (now - start) / scales
        reach = radius * self._is_free[rows]
        high = np.minimum(shifts + reach, (box.high[real, None] - start) / scales).ravel()
        low = np.maximum(shifts - reach, (box.low[real, None] - start) / scales).ravel()

        matrix, distances, cost_slopes = self._linearised(table, sample, radius)
        matrix = matrix @ sparse.diags(scales.ravel())
        cost_slopes = cost_slopes * scales
        cost_slopes /= np.linalg.norm(cost_slopes, axis=0).mean() or 1.0
        prices = (_MOVE_PRICE + np.array([cost_slopes, -cost_slopes]).clip(0.0)) * self._shares
        nothing = np.zeros(len(distances))
        lowest = np.r_[low, -high, nothing].clip(0.0)
        highest = np.r_[high, -low, nothing + np.inf].clip(lowest)
        result = linprog(
            np.append(prices, nothing + _LIMIT_PRICE * len(rows)),
            sparse.hstack([matrix, -matrix, -sparse.identity(len(distances))]),
            matrix @ shifts.ravel() - distances,
            bounds=np.column_stack([lowest, highest]),
        )
        if not result.success:
            return np.zeros(shifts.T.shape)
        rises, falls = result.x[: prices.size].reshape(prices.shape)
        return ((rises - falls - shifts) * scales).T

    def _linearised(
        self, table: LookupTable, sample: _Sample, radius: float
    ) -> tuple[Any, Array, Array]:
        """The limits within a radius, and the cost, along each real value at each handle.

        Returns:
            A sparse row of slopes for each limit on each task, how far that is past its aim, and
            the cost's mean slope around each handle.
        """
        from scipy import sparse

        real, found = self._real, table(sample.tasks)
        values, slopes, cost_slopes = self._limits.read(sample.tasks, found)
        steepness = np.linalg.norm(slopes[..., real], axis=2)
        distances = np.full(values.shape, -np.inf)
        np.divide(values - sample.aims, steepness, distances, where=steepness > _ROUNDING)
        most = min(_ROWS, _ENTRIES // (table.n_corners * len(real)))
        nearest = np.argsort(-distances, axis=None, kind="stable")[:most]
        near = np.unravel_index(nearest[distances.flat[nearest] > -radius], values.shape)

        units = lengths(self._box, found)[:, real]
        normals = slopes[near][:, real] / steepness[near][:, None] / units[near[0]]
        weights = self._weights(sample.tasks)
        matrix = sparse.hstack([weights[near[0]].multiply(one[:, None]) for one in normals.T])
        totals = weights.T @ np.ones(len(found)) + _ROUNDING
        return matrix, distances[near], (weights.T @ (cost_slopes[:, real] / units)).T / totals

    def _weights(self, tasks: Array) -> Any:
        """A sparse matrix of how much each task draws on each handle."""
        from scipy import sparse

        handles, rows = self._handles
        nodes, weights = handles.corners(tasks)
        places = np.nonzero(weights)
        return sparse.csr_matrix(
            (weights[places], (places[0], nodes[places])), (len(tasks), len(rows))
        )

    @cached_property
    def _handles(self) -> tuple[LookupTable, Array]:
        """The nodes that move on their own, as a table and by their indices."""
        sizes = [len(axis) for axis in self._plain.axes]
        counts = list(sizes)
        while math.prod(counts) > self._count / _TASKS_PER_NODE and max(counts) > 2:
            most = int(np.argmax(counts))
            counts[most] = counts[most] * 9 // 10
        kept = [
            np.linspace(0, size - 1, count).round().astype(int)
            for size, count in zip(sizes, counts, strict=True)
        ]
        rows = nodes_of(kept) @ [math.prod(sizes[at + 1 :]) for at in range(len(sizes))]
        axes = [axis[places] for axis, places in zip(self._plain.axes, kept, strict=True)]
        return LookupTable(axes, self._plain.solutions[rows], self._box), rows

    @cached_property
    def _shares(self) -> Array:
        """How much each handle weighs on the tasks that occur: about 1 on average, and never 0."""
        totals = 1 + self._weights(self._occurring(self._count)).T @ np.ones(self._count)
        return totals / totals.mean()

    def _spread(self, moves: Array) -> Array:
        """From the handles to all nodes, by interpolation."""
        from scipy.interpolate import make_interp_spline

        done = 1
        for axis, coarse in zip(self._plain.axes, self._handles[0].axes, strict=True):
            moves = moves.reshape(done, len(coarse), -1)
            if len(coarse) < len(axis):
                moves = make_interp_spline(coarse, moves, k=1, axis=1)(axis)
            done *= len(axis)
        return moves.reshape(done, -1)

    # Whole values and labels.

    def _stepped(self, table: LookupTable, sample: _Sample) -> LookupTable:
        """Each node makes up what the worst task near it lacks, if that helps the tasks around."""
        box = self._box
        if not self._is_stepped.any():
            return table
        is_label = np.array([isinstance(side, ChoiceSide) for side in box.sides])
        nodes, weights = table.corners(sample.tasks)
        nearest = nodes[np.arange(len(nodes)), (weights * self._is_free[nodes]).argmax(axis=1)]
        excesses = self._excesses(table, sample)
        for _ in range(_SWEEPS):
            lacks = box.fractions(sample.wanted) - box.fractions(table(sample.tasks))
            lacks *= self._is_stepped
            rows = np.flatnonzero((excesses > 0) & lacks.any(axis=1))
            rows = rows[np.argsort(-excesses[rows], kind="stable")]
            rows = rows[np.unique(nearest[rows], return_index=True)[1]]
            if not len(rows):
                break
            solutions = self._filled(table)
            old = solutions[nearest[rows]]
            shifted = box.from_fractions(box.fractions(old) + lacks[rows])
            new = np.where(is_label, sample.wanted[rows], shifted)
            solutions[nearest[rows]] = np.where(lacks[rows] != 0, new, old)

            gains = 1.0 * (excesses > 0) - (self._excesses(self._with(solutions), sample) > 0)
            credits = (weights * gains[:, None]).ravel()
            helps = np.bincount(nodes.ravel(), credits, len(solutions)) > 0
            better = self._with(np.where(helps[:, None], solutions, self._filled(table)))
            left = self._excesses(better, sample)
            if (left > 0).sum() >= (excesses > 0).sum():
                break
            table, excesses = better, left
        return table

    # Nodes.

    def _filled(self, table: LookupTable | None = None) -> Array:
        """A copy of a table's solutions, by default the plain one's, with a stand-in for NaN."""
        solutions = (table or self._plain).solutions
        return np.where(np.isnan(solutions), self._box.low, solutions)

    def _with(self, solutions: Array) -> LookupTable:
        """The table whose free nodes have the nearest legal solutions to these."""
        spaces = self._problem.gym_spaces
        legal = spaces.project(self._box.clip(solutions), self._nodes, strict=False)
        solutions = np.where(self._is_free[:, None], legal, self._plain.solutions)
        return replace(self._plain, solutions=solutions)
