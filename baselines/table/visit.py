"""One run of an optimiser at one node, turned inside out so that it asks and is told.

SciPy calls the function and cannot be stored. So a visit keeps only its evaluations. To go on, it
runs the optimiser from the start on those, until that wants one that is not among them.
"""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ptme_gym.agents.search import Domain
from ptme_gym.baselines.table.methods import METHODS, Local, merit
from ptme_gym.core.checks import Array

# Slopes lead nowhere from a point that fails, and seldom from one that is so many spreads past a
# limit, such as an unstable loop. So many random solutions are tried then.
_FAR_PAST, _RESCUES = 1.0, 8
# A method that has found a better, feasible point is stopped once it gains less than the tolerance
# in two gradients and so many more evaluations. At a kink it would go on to its last iteration.
_PATIENCE = 12
# No fixed penalty outweighs every gain, so a node's infeasible solutions rank this much lower.
_INFEASIBLE = 1e6
# The most spreads that a start is taken to lose, so that a failure does not count without end.
_MOST_LOSS = 10.0


class _Wanted(Exception):
    """Stops the optimiser at points that have not been evaluated."""

    def __init__(self, points: Array) -> None:
        self.points = points


@dataclass
class _Descent:
    """One run of a method, and the visit's rows that it has looked at, in that order."""

    local: Local
    rows: dict[int, None]
    is_over: bool = False


@dataclass
class Visit:
    """The search for one node's solution, with the labels of one layer.

    Attributes:
        starts: It begins at the best of these solutions.
        margin: How far inside each limit it aims, in spreads.
        points: The solutions that it has wanted. The first ``n_asked`` have been proposed.
        solutions, values: For each point, the solution as it was evaluated, NaN until it is told;
            and its cost and limits.
        n_draws: How many random solutions it tries at the end, to find a better basin.
        replaces: Whether it begins at any solution that the node has, and so replaces that.
    """

    node: int
    layer: int
    task: Array
    starts: Array
    method: str
    radius: float
    tolerance: float
    margin: float
    seed: int
    points: Array
    solutions: Array
    values: Array
    n_asked: int = 0
    n_draws: int = 0
    replaces: bool = False
    # What a replay would work out again: each point's row, and the descents by their starts.
    _rows: dict[bytes, int] = field(default_factory=dict, init=False)
    _descents: dict[bytes, _Descent] = field(default_factory=dict, init=False)

    @classmethod
    def new(cls, starts: Array, n_values: int, **settings: Any) -> "Visit":
        none = starts[:0]
        visit = cls(
            starts=starts, points=none, solutions=none, values=np.empty((0, n_values)), **settings
        )
        visit._want(_distinct(starts))
        return visit

    def state(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self) if one.init}

    @property
    def n_ready(self) -> int:
        """How many points it can propose now."""
        return len(self.points) - self.n_asked

    def tell(self, rows: Array, solutions: Array, values: Array) -> None:
        """Take in the results of some points."""
        self.solutions[rows], self.values[rows] = solutions, values
        self.values[rows, 1:] += self.margin

    def result(self) -> tuple[float, Array]:
        """The best merit so far, with the feasible first, and its solution."""
        merits = merit(self.values) + _INFEASIBLE * (self.values[:, 1:] > self.margin).any(axis=1)
        return merits.min(), self.solutions[merits.argmin()]

    def errors(self, margin: float) -> tuple[float, float]:
        """The merit that the first start lost, and how far it went past its nodes' margin."""
        first = np.append(self.values[0, 0], self.values[0, 1:] - self.margin + margin)
        best = merit(self.values).min()
        loss = np.clip(merit(first) - best, 0.0, _MOST_LOSS) if best < np.inf else 0.0
        return loss, np.nan_to_num(first[1:]).max(initial=0.0)

    def advance(self, domain: Domain) -> bool:
        """Find what to evaluate next, if all so far is told. Return whether the visit is over."""
        if np.isnan(self.solutions[:, 0]).any():
            return False
        for row in range(len(self._rows), len(self.points)):
            self._rows[self.points[row].tobytes()] = row
        try:
            with warnings.catch_warnings():  # SciPy's notes on steps that it clips
                warnings.simplefilter("ignore", RuntimeWarning)
                self._solve(domain)
        except _Wanted as wanted:
            self._want(wanted.points)
            return False
        return True

    def _want(self, points: Array) -> None:
        self.points = np.vstack([self.points, points])
        self.solutions = np.vstack([self.solutions, np.full(points.shape, np.nan)])
        self.values = np.vstack([self.values, np.full((len(points), self.values.shape[1]), np.nan)])

    def _find(self, points: Array) -> list[int]:
        """The rows of evaluated points. Any others stop the replay."""
        rows = [self._rows.get(point.tobytes(), -1) for point in points]
        if -1 in rows:
            raise _Wanted(_distinct(points[np.array(rows) < 0]))
        return rows

    def _best(self, points: Array) -> Array:
        return points[merit(self.values[self._find(points)]).argmin()]

    def _fails(self, point: Array) -> bool:
        return bool(np.isnan(self.values[self._find(point[None])[0], 0]))

    def _solve(self, domain: Domain) -> None:
        is_label = np.isin(np.arange(domain.solution_dim), np.concatenate([[], *domain.choices]))
        rng = np.random.default_rng(self.seed)
        best = self._or_random(self._best(self.starts), 0, is_label, domain, rng)
        # Sides with steps have no slope. They move by long strides while the real sides stand
        # still, and then by single steps, after each of which the real sides follow.
        stepped = np.flatnonzero((domain.steps > 0) & ~is_label).tolist()
        for side in stepped:
            stride = int(self.radius / domain.steps[side])
            while stride > 1:
                moves = [_moved(best, side, sign * stride, domain) for sign in (0, -1, 1)]
                best, stride = self._best(np.array(moves)), stride // 2
        best = self._descend(best, domain)
        other = self._or_random(best, self.n_draws, is_label, domain, rng)
        if not np.array_equal(other, best):
            best = self._descend(other, domain)
        for side in stepped:
            for sign in (-1, 1):
                while not np.array_equal(moved := _moved(best, side, sign, domain), best):
                    better = self._best(np.array([best, self._descend(moved, domain)]))
                    if np.array_equal(better, best):
                        break
                    best = better

    def _or_random(
        self, point: Array, count: int, is_label: Array, domain: Domain, rng: np.random.Generator
    ) -> Array:
        """The best of a point and so many random ones; more if it fails or is far past a limit."""
        if self._fails(point) or (self.values[self._find(point[None]), 1:] > _FAR_PAST).any():
            count = max(count, _RESCUES)
        if not count:
            return point
        tasks = np.tile(self.task, (count, 1))
        others = np.where(is_label, point, domain.first_solutions(tasks, rng))
        return self._best(np.vstack([point, domain.snap(tasks, others)]))

    def _descend(self, start: Array, domain: Domain) -> Array:
        """The best point that the method finds from this one, along the real sides."""
        real = domain.steps == 0
        if self._fails(start) or not real.any():
            return start
        if (key := start.tobytes()) not in self._descents:
            self._descents[key] = self._new_descent(start, real, domain)
        descent = self._descents[key]
        if not descent.is_over:
            try:
                METHODS[self.method](descent.local)
            except _Wanted:
                if not self._has_stalled(descent):
                    raise
            descent.is_over = True
        return self._best(self.points[list(descent.rows)])

    def _new_descent(self, start: Array, real: Array, domain: Domain) -> _Descent:
        seen: dict[int, None] = {}

        def find(parts: Array) -> list[int]:
            points = np.repeat(start[None], len(parts), axis=0)
            points[:, real] = np.fmin(np.fmax(parts, 0.0), 1.0)
            seen.update(dict.fromkeys(rows := self._find(points)))
            return rows

        local = Local(
            lambda parts: self.values[find(parts)],
            lambda parts: self.solutions[find(parts)][:, real],
            start[real],
            self.radius,
            self.tolerance,
            _linear(domain, self.task, start, real),
        )
        find(local.start[None])
        return _Descent(local, seen)

    def _has_stalled(self, descent: _Descent) -> bool:
        merits = merit(values := self.values[list(descent.rows)])
        if (values[merits.argmin(), 1:] > self.margin).any():
            return False
        earlier = merits[: -2 * (len(descent.local.start) + 1) - _PATIENCE].min(initial=np.inf)
        return bool(earlier - merits.min() < self.tolerance < merits[0] - earlier)


def _distinct(points: Array) -> Array:
    return np.array(list({point.tobytes(): point for point in points}.values()))


def _moved(point: Array, side: int, n_steps: int, domain: Domain) -> Array:
    """A point so many steps further along a side, or as many as there are."""
    step, moved = domain.steps[side], point.copy()
    index = int(point[side] / step)
    if (new := np.clip(index + n_steps, 0, round(1 / step) - 1)) != index:
        moved[side] = (new + 0.5) * step
    return moved


def _linear(
    domain: Domain, task: Array, point: Array, real: Array
) -> tuple[Array, Array, Array] | None:
    """The linear constraints on the real sides, with the task and the other sides held."""
    if (linear := domain.linear) is None:
        return None
    held = linear.task_matrix @ task + linear.solution_matrix[:, ~real] @ point[~real]
    matrix = linear.solution_matrix[:, real]
    lengths = np.linalg.norm(matrix, axis=1)
    rows: list[int] = []
    for row in np.flatnonzero((lengths > 0) & (linear.low == linear.high)).tolist():
        # SciPy gives up on an equality that follows from the others.
        if np.linalg.matrix_rank(matrix[[*rows, row]] / lengths[[*rows, row], None]) > len(rows):
            rows.append(row)
    rows.extend(np.flatnonzero((lengths > 0) & (linear.low < linear.high)))
    low, high = ((end - held)[rows] / lengths[rows] for end in (linear.low, linear.high))
    return matrix[rows] / lengths[rows, None], low, high
