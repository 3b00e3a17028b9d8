"""The record as searches see it: in unit cubes, and ranked by one rule that puts feasible first."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.record import Record
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.penalties import usual_range

# The first so many successes set the scale of each limit and of the objective. After them the
# rule stands still, so that a search can compare a new evaluation with an old one.
_SCALE_ROWS = 64
# Infeasible evaluations start this share of the objective's range below the worst feasible one,
# which leaves room for a still worse feasible one to come.
_GAP = 0.5
_UNKNOWN = np.empty(0)


@dataclass(frozen=True)
class Batch:
    """Evaluations as a search sees them, a row each. Proposals have only the first three columns.

    Attributes:
        tasks: In the unit cube.
        solutions: Likewise.
        tags: Numbers from 0 up, which a search may give its proposals to know them again. An
            evaluation that it did not propose is told with -1, and the history has none.
        fitness: Higher is better, every feasible evaluation beats every infeasible one, and a
            failed one has -inf.
        objective: The same, without regard to the limits.
        constraints: A column for each limit: how far the row is past it, in own units. Up to 0
            keeps it. A failed row has NaN. A vector's columns appear with the first success.
    """

    tasks: Array
    solutions: Array
    tags: Array = field(default_factory=lambda: _UNKNOWN)
    fitness: Array = field(default_factory=lambda: _UNKNOWN)
    objective: Array = field(default_factory=lambda: _UNKNOWN)
    constraints: Array = field(default_factory=lambda: _UNKNOWN)

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, rows: Any) -> "Batch":
        return Batch(*(v if v is _UNKNOWN else v[rows] for v in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Batch"]) -> "Batch":
        """The rows of several batches of tagged proposals."""
        columns = zip(*((part.tasks, part.solutions, part.tags) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def feasible(self) -> Array:
        """Which evaluations did not fail, and keep every limit."""
        return (self.objective > -np.inf) & (self.constraints <= 0).all(axis=1)


class History:
    """Call it for all evaluations so far, as one ``Batch``. Several searches can share one."""

    def __init__(self, problem: Problem, record: Record) -> None:
        self._problem, self._spec, self._record = problem, problem.output_spec, record
        #: Whether the problem has ``constraints``.
        self.has_limits = bool(self._spec.limits)
        #: Call it for the proposals that are out and unanswered, with workers or with a user.
        self.running: Callable[[], Batch] = self._none_running
        self._scales = _Scales()

    def __len__(self) -> int:
        return len(self._record)

    def __call__(self, rows: Any = slice(None)) -> Batch:
        record, problem = self._record, self._problem
        # A rig may have gone a little past a bound. Searches keep to their cubes.
        tasks = problem.task_bounds.to_unit(record.tasks[rows]).clip(0.0, 1.0)
        solutions = problem.solution_bounds.to_unit(record.solutions[rows]).clip(0.0, 1.0)
        results = record.results[rows]
        objective, constraints = self.objective(results), self._constraints(results)
        fitness = self._ranked(objective, constraints, len(self))
        return Batch(tasks, solutions, _UNKNOWN, fitness, objective, constraints)

    def fitness(self, start: int = 0, stop: int | None = None) -> Array:
        """The ``fitness`` of a range of rows, as it was when the last of them came in."""
        results, count = self._record.results[start:stop], len(self) if stop is None else stop
        return self._ranked(self.objective(results), self._constraints(results), count)

    def asked(self) -> Array:
        """For each row, whether it answered a proposal. All that ``learn`` ran did."""
        return self._record.asked

    def plates(self) -> Array:
        """A number that rows share if one ``tell`` first brought them; 0 if ``learn`` ran them."""
        return self._record.plates

    def forget(self) -> None:
        """Drop what was derived from the record, whose earlier rows have changed."""
        self._scales = _Scales()

    def readings(self) -> Array:
        """The cost, lower being better, and then the ``constraints``, with NaN for each reading
        that is missing. Unlike a ``Batch``, it has all that a failed evaluation did give.
        """
        results, spec = self._record.results, self._spec
        objective = results.output(spec.objective) if spec.is_named else results.fitness
        columns = np.column_stack(
            [-self._problem.reward_sign * objective, spec.constraints(results)]
        )
        return np.where(np.isfinite(columns), columns, np.nan)

    def objective(self, results: Outcomes) -> Array:
        """The ``objective`` column for some results."""
        fitness = results.fitness
        return np.where(np.isnan(fitness), -np.inf, self._problem.reward_sign * fitness)

    def _none_running(self) -> Batch:
        nothing = self(slice(0))
        return Batch(nothing.tasks, nothing.solutions, np.empty(0, np.int64))

    def _constraints(self, results: Outcomes) -> Array:
        if not self.has_limits:
            return np.empty((len(results), 0))
        return np.where(np.isnan(results.fitness)[:, None], np.nan, self._spec.constraints(results))

    def _ranked(self, objective: Array, constraints: Array, count: int) -> Array:
        """Deb's rule (2000): the feasible by objective, and below them the others by violation.

        Each limit's violation is in units of that output's usual distance from it.
        """
        if not self.has_limits or not (broken := (constraints > 0).any(axis=1)).any():
            return objective
        scales = self._scales if self._scales.count <= count else _Scales()
        new = self._record.results[scales.count : count]
        scales.take(self.objective(new), self._constraints(new))
        self._scales = scales
        with np.errstate(over="ignore"):
            violation = (constraints[broken].clip(0.0) / scales.distances).sum(axis=1)
        fitness = objective.copy()
        depth = _GAP + np.log1p(violation.clip(max=np.finfo(float).max))
        fitness[broken] = np.nextafter(scales.floor - scales.span * depth, -np.inf)
        return fitness


class _Scales:
    """What the ranking takes from the first ``count`` evaluations, however they were batched."""

    def __init__(self) -> None:
        self.count, self._worst_feasible = 0, np.inf
        self._first = _UNKNOWN  # a row for each success: its objective, then its constraints
        self.distances = _UNKNOWN

    @property
    def floor(self) -> float:
        return min(self._worst, self._worst_feasible)

    def take(self, objective: Array, constraints: Array) -> None:
        """Take in the next evaluations."""
        self.count += len(objective)
        rows = np.column_stack([objective, constraints])[objective > -np.inf]
        if len(rows) and len(self._first) < _SCALE_ROWS:
            first = np.vstack([self._first.reshape(-1, rows.shape[1]), rows])[:_SCALE_ROWS]
            self._worst, best = usual_range(first[:, 0])
            self._first, self.span = first, best - self._worst or abs(best) or 1.0
            self.distances = np.abs(first[:, 1:]).mean(axis=0)
        for limit in np.flatnonzero(self.distances <= np.finfo(float).tiny) if len(rows) else ():
            # An output that lay exactly on its limit takes its first other distance.
            gaps = np.abs(rows[:, 1 + limit])
            self.distances[limit] = max(gaps[(gaps > 0).argmax()], np.finfo(float).tiny)
        feasible = rows[(rows[:, 1:] <= 0).all(axis=1), 0]
        self._worst_feasible = feasible.min(initial=self._worst_feasible)
