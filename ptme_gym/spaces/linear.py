"""Linear constraints over solution and task values, which no solution is allowed to break."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.portable import parts
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, listed
from ptme_gym.spaces.projection import Block
from ptme_gym.spaces.solvability import Unproven, unsolvable_task

# A task that went through float32 may miss the ones with a solution by this share of a range.
_SINGLE_PRECISION = 1e-6


@dataclass(frozen=True)
class Linear:
    """The constraint ``low <= sum(coefficient * value) <= high``, on solution and task values.

    Args:
        coefficients: Each value's factor, under its name.
        low, high: Leave out a limit that does not apply. Equal limits make an equality.

    Raises:
        UsageError: A number is not finite, there is no limit, or ``low`` is above ``high``.

    Example:
        >>> mixture = Linear({"water": 1, "oil": 1, "salt": 1}, 100, 100)
        >>> print(Linear({"small": 3, "large": 5, "budget": -1}, high=0))
        3*small + 5*large - budget <= 0
    """

    coefficients: Mapping[str, float]
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.coefficients, "items"):
            raise UsageError(
                "Linear takes the coefficients by name, as in Linear({'a': 1, 'b': 2}, high=10); "
                f"got {self.coefficients!r}."
            )
        terms = {n: _finite(f"The coefficient of {n}", c) for n, c in self.coefficients.items()}
        if not any(terms.values()):
            raise UsageError(f"Linear needs a coefficient that is not 0, got {terms}.")
        low, high = _limit("low", self.low, -math.inf), _limit("high", self.high, math.inf)
        if low is None and high is None:
            raise UsageError(f"Linear({terms}) has no limit: give low, high or both.")
        if low is not None and high is not None and low > high:
            raise UsageError(f"Linear({terms}) has low={low:g} above high={high:g}: swap them.")
        for name, value in (("coefficients", terms), ("low", low), ("high", high)):
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        total = ""
        for name, factor in self.coefficients.items():
            total += (" - " if total else "-") if factor < 0 else " + " * bool(total)
            total += f"{name}" if abs(factor) == 1 else f"{abs(factor):.10g}*{name}"
        if self.low is None:
            return f"{total} <= {self.high:.10g}"
        if self.high is None or self.high == self.low:
            return f"{total} {'>=' if self.high is None else '='} {self.low:.10g}"
        return f"{self.low:.10g} <= {total} <= {self.high:.10g}"


class _Group(NamedTuple):
    """Constraints that share solution values, with the indices of both."""

    rows: Array
    columns: Array
    block: Block


class LinearConstraints:
    """A problem's ``Linear`` constraints, checked against its boxes. All values are in own units.

    Args:
        given: The constraints, or what ``to_json`` returned.
        occurring: The tasks that must have a solution, as rows. The default is the whole box. An
            empty table skips the check, for constraints that passed it before they were stored.

    Attributes:
        task_matrix, solution_matrix: Each constraint's coefficients, with a column for each side.
        low, high: Each constraint's limits, infinite where it has none.
        ranges: How much each constraint's sum can vary over the boxes.
    """

    def __init__(
        self, given: Any, tasks: Bounds, solutions: Bounds, occurring: Array | None = None
    ) -> None:
        self.given, self._tasks, self._solutions = _as_linear(given), tasks, solutions
        matrix = np.array([_coefficients(one, tasks, solutions) for one in self.given])
        self.task_matrix = matrix[:, : len(tasks)].copy()
        self.solution_matrix = matrix[:, len(tasks) :].copy()
        self.low = np.array([-np.inf if one.low is None else one.low for one in self.given])
        self.high = np.array([np.inf if one.high is None else one.high for one in self.given])
        ends = np.hstack([[tasks.low, tasks.high], [solutions.low, solutions.high]])
        self._sizes = abs(matrix) @ abs(ends).max(axis=0)
        self._sizes[self._sizes == 0] = 1.0
        self.ranges = abs(matrix) @ (ends[1] - ends[0])
        self.ranges = np.where(self.ranges > 0, self.ranges, self._sizes)
        self._groups = [self._group(rows) for rows in self._connected()]
        if occurring is None or len(occurring):
            for group in self._groups:
                self._require_solvable(group, occurring)

    def __len__(self) -> int:
        return len(self.given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearConstraints) and self._as_set() == other._as_set()

    def __hash__(self) -> int:
        return hash(self._as_set())

    def __repr__(self) -> str:
        return "; ".join(map(str, self.given))

    def describe(self, index: int) -> str:
        """One constraint as a formula, such as ``a + b = 100``."""
        return str(self.given[index])

    def to_json(self) -> list[dict[str, Any]]:
        """The form stored in files."""
        return [dict(vars(one)) for one in self.given]

    def broken(self, solutions: Array, tasks: Array, tolerance: Array | float = 1e-9) -> Array:
        """Whether each row misses each constraint by more than this share of its range."""
        sums = solutions @ self.solution_matrix.T + tasks @ self.task_matrix.T
        slack = tolerance * self.ranges + 16 * np.spacing(self._sizes)
        return ~((sums >= self.low - slack) & (sums <= self.high + slack))

    def unsolved(self, solutions: Array, tasks: Array, blurs: Array | float = 0.0) -> Array:
        """Which constraints each projected row still breaks, since its task has no solution.

        ``blurs`` says how far each task value may have been rounded. This is portable code.
        """
        leeways = (abs(self.task_matrix) * blurs).sum(axis=1) / self.ranges
        return self.broken(solutions, tasks, _SINGLE_PRECISION + leeways)

    def project(self, solutions: Array, tasks: Array, *, strict: bool = True) -> Array:
        """Clip a batch of solutions to the box, then move each as little as its constraints need.

        Distance is in shares of each side. A row's result does not depend on the other rows. A task
        that has no solution, as one that does not occur may, is refused; without ``strict`` it gets
        a point of the box that breaks a constraint.
        """
        solutions = np.array(self._solutions.clip(solutions), float, order="C")
        tasks = np.ascontiguousarray(tasks, float)
        for rows in parts(len(tasks), max(one.block.numbers_per_row for one in self._groups)):
            solutions[rows] = self.portable(solutions[rows], tasks[rows])
        if strict and (broken := self.unsolved(solutions, tasks)).any():
            row, index = np.argwhere(broken)[0]
            group = next(group for group in self._groups if index in group.rows)
            raise UsageError(
                f"{self._no_solution(group, tasks[row])} Give a task like those that occur."
            )
        return solutions

    def portable(self, solutions: Array, tasks: Array) -> Array:
        """``project`` of legal solutions without ``strict``, as portable code for the exports."""
        found, places = [solutions], np.arange(len(self._solutions))
        for rows, columns, block in self._groups:
            if len(columns):
                places[columns] = sum(part.shape[1] for part in found) + np.arange(len(columns))
                shifts = (self.task_matrix[rows] * tasks[:, None]).sum(axis=2)
                found.append(block.nearest(solutions.take(columns, axis=1), shifts))
        return np.concatenate(found, axis=1).take(places, axis=1)

    def _as_set(self) -> frozenset[tuple[float, ...]]:
        table = np.column_stack([self.task_matrix, self.solution_matrix, self.low, self.high])
        return frozenset(map(tuple, table.tolist()))

    def _connected(self) -> list[Array]:
        """The constraints in groups that share no solution value, and so can be solved apart."""
        labels = np.arange(len(self))
        for column in self.solution_matrix.T[self._solutions.free]:
            if len(joined := labels[column != 0]):
                labels[np.isin(labels, joined)] = joined[0]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def _group(self, rows: Array) -> _Group:
        box, matrix = self._solutions, self.solution_matrix[rows]
        ranges, sizes = self.ranges[rows], self._sizes[rows]
        columns = box.free[matrix[:, box.free].any(axis=0)]
        # The coarsest steps are rounded first, so that the finer ones can make up for them.
        steps = np.array([side.step for side in box.sides]) * box.width
        coarseness = (abs(matrix) * steps / ranges[:, None]).max(axis=0)
        columns = columns[np.argsort(-coarseness[columns], kind="stable")]
        fixed = matrix @ np.where(box.width > 0, 0.0, box.low)
        beyond = 2 * sizes  # a finite stand-in for a limit that is missing or out of reach
        low, high = (ends[rows].clip(-beyond, beyond) - fixed for ends in (self.low, self.high))
        sides = [box.sides[column] for column in columns]
        return _Group(rows, columns, Block(matrix[:, columns], low, high, sides, ranges, sizes))

    def _require_solvable(self, group: _Group, occurring: Array | None) -> None:
        terms = self.task_matrix[group.rows]
        try:
            task = unsolvable_task(group.block, terms, self._tasks, occurring)
        except Unproven:
            raise UsageError(
                f"It would take too long to make sure that every task has a solution that keeps "
                f"{self._listed(group)}. Make one of its values real, turn an equality into a "
                "band, or give the tasks that occur as a table with tasks=."
            ) from None
        if task is None:
            return
        mend = "Widen the limits or the solution's bounds"
        if terms[:, self._tasks.free].any():
            narrow = ", narrow the task's bounds, or list the tasks that occur with tasks="
            mend += narrow if occurring is None else ", or leave that task out"
        raise UsageError(f"{self._no_solution(group, task)} {mend}.")

    def _no_solution(self, group: _Group, task: Array) -> str:
        involved = self.task_matrix[group.rows][:, self._tasks.free].any()
        where = f" for the task {self._tasks.describe(task)}" if involved else ""
        legal = " and steps" if group.block.n_discrete else ""
        cause = "they contradict each other or" if len(group.rows) > 1 else "it contradicts"
        return (
            f"There is no solution{where} that keeps {self._listed(group)}: {cause} the "
            f"bounds{legal}."
        )

    def _listed(self, group: _Group) -> str:
        formulas = listed([self.describe(row) for row in group.rows])
        return f"the linear constraint{'s' * (len(group.rows) > 1)} {formulas}"


def _as_linear(given: Any) -> tuple[Linear, ...]:
    entries = given if isinstance(given, list | tuple) and given else [given]
    constraints = []
    for entry in entries:
        match entry:
            case Linear():
                constraints.append(entry)
            case {"coefficients": coefficients, "low": low, "high": high}:
                constraints.append(Linear(coefficients, low, high))
            case _:
                raise UsageError(
                    "linear_constraints must be a list such as [Linear({'a': 1, 'b': 2}, "
                    f"high=10)], got {entry!r}."
                )
    return tuple(constraints)


def _coefficients(constraint: Linear, tasks: Bounds, solutions: Bounds) -> Array:
    """A constraint's coefficient for each task value and then each solution value."""
    names, sides = tasks.names + solutions.names, tasks.sides + solutions.sides
    row = np.zeros(len(names))
    for name, coefficient in constraint.coefficients.items():
        if name not in names:
            raise unknown_name(f"name in the linear constraint {constraint}:", name, names)
        if names.count(name) > 1:
            raise UsageError(
                f"{name} in the linear constraint {constraint} is both a task value and a solution "
                "value. Rename one of them."
            )
        if isinstance(sides[names.index(name)].declared, ChoiceSide):
            raise UsageError(
                f"{name} in the linear constraint {constraint} is a Choice, whose labels cannot be "
                "added up. If they are numbers, use Levels; or else limit an output with "
                "constraints=."
            )
        row[names.index(name)] = coefficient
    return row


def _finite(what: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise UsageError(f"{what} in a linear constraint must be a finite number, got {value!r}.")
    return float(value)


def _limit(name: str, value: Any, unlimited: float) -> float | None:
    if value is None or (isinstance(value, Real) and value == unlimited):
        return None
    return _finite(f"The limit {name}", value)
