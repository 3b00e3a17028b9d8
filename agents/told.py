"""What users tell, checked and in own units."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.agents.told_table import split, told_results
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.rounding import leeways, mended, too_far
from ptme_gym.tables.labelled import require_aligned

# Whatever its digits, a logged row may miss a linear constraint by this share of its range.
_DOSING_ERROR = 0.005


class Told(NamedTuple):
    """Evaluations from a user."""

    tasks: Array
    solutions: Array
    results: Outcomes
    #: How far rounding may have moved each value of a task and its solution.
    leeways: Array

    @property
    def points(self) -> Array:
        """Each task and its solution."""
        return np.hstack([self.tasks, self.solutions])

    def only(self, rows: Any) -> "Told":
        """Some of the evaluations."""
        return Told(self.tasks[rows], self.solutions[rows], self.results[rows], self.leeways[rows])

    def with_ids(self, ids: Array) -> "Told":
        """The same rows under other ids."""
        return self._replace(results=replace(self.results, ids=ids))


def told_rows(
    problem: Problem,
    tasks: Any,
    solutions: Any,
    fitness: Any,
    *,
    may_fail: bool,
    drop_outside: bool,
) -> tuple[Told, int]:
    """The arguments of ``tell`` as checked evaluations, and how many rows were dropped."""
    if solutions is None and fitness is None:
        tasks, solutions, results = split(problem, tasks, nan_fails=may_fail)
    elif solutions is None or fitness is None:
        raise UsageError("tell takes tasks, solutions and fitness, or one table with all of them.")
    else:
        require_aligned(tasks=tasks, solutions=solutions, fitness=fitness)
        tasks, single = problem.task_bounds.read(tasks)
        solutions, _ = problem.solution_bounds.read(solutions)
        results = told_results(problem, fitness, None if single else len(tasks), may_fail)
    if not len(tasks) == len(solutions) == len(results) or results.fitness.ndim > 1:
        raise UsageError(
            f"Got {len(tasks)} tasks, {len(solutions)} solutions and fitness of shape "
            f"{results.fitness.shape}: give one of each per evaluation."
        )
    told, kept = with_leeways(problem, tasks, solutions, results)
    if not (drop_outside or kept.all()):
        row = int(kept.argmin())
        raise UsageError(
            f"{fault(problem, told, row, row)} To leave such rows out, pass drop_outside=True."
        )
    failed = ~np.isfinite(results.fitness) & kept
    if not may_fail:
        _refuse_failures(problem.output_spec, results, failed)
    if n_dropped := int((~kept).sum()):
        warnings.warn(
            f"Dropped {n_dropped:,} of {len(kept):,} rows, which lie outside the bounds.",
            stacklevel=3,
        )
    results = replace(results, fitness=np.where(failed, np.nan, results.fitness))
    return told._replace(results=results).only(kept), n_dropped


def _refuse_failures(spec: OutputSpec, results: Outcomes, failed: Array) -> None:
    """Refuse a failed row, unless it merely lacks some of its outputs."""
    values = spec.values(results)
    is_infinite: Any = np.isinf(values).any(axis=1)
    for row in np.flatnonzero(failed & (is_infinite | np.isnan(values).all(axis=1))).tolist():
        name = spec.objective if spec.is_named else "The fitness"
        if spec.is_named and is_infinite[row]:
            name = next(one for one in spec.used if np.isinf(results.output(one)[row]).any())
        raise UsageError(
            f"{name} in row {row} is {'infinite' if is_infinite[row] else 'NaN'}. "
            'Leave that row out, or make the agent with on_error="skip" to count it as failed.'
        )


def with_leeways(
    problem: Problem, tasks: Array, solutions: Array, results: Outcomes
) -> tuple[Told, Array]:
    """Evaluations whose values are back within any bounds that rounding took them past, and
    which of them are then legal.
    """
    boxes = problem.task_bounds, problem.solution_bounds
    room = np.hstack([leeways(boxes[0], tasks), leeways(boxes[1], solutions)])
    told = Told(mended(boxes[0], tasks), mended(boxes[1], solutions), results, room)
    faults = (
        too_far(boxes[0], told.tasks),
        too_far(boxes[1], told.solutions),
        _broken(problem, told),
    )
    return told, np.hstack(faults).sum(axis=1) == 0


def fault(problem: Problem, told: Told, row: int, number: int) -> str:
    """Why a row is not legal. The user knows it by ``number``."""
    boxes = problem.task_bounds, problem.solution_bounds
    for box, point in zip(boxes, (told.tasks[row], told.solutions[row]), strict=True):
        for side in np.flatnonzero(too_far(box, point[None])).tolist():
            return box.fault(side, point[side], number)
    linear: Any = problem.gym_spaces.linear
    broken = _broken(problem, told.only([row])).argmax()
    return f"Row {number} breaks the linear constraint {linear.describe(broken)}."


def _broken(problem: Problem, told: Told) -> Array:
    """Whether each row misses each linear constraint by more than its rounding explains."""
    if not (linear := problem.gym_spaces.linear):
        return np.zeros((len(told.tasks), 0), bool)
    sizes = np.abs(np.hstack([linear.task_matrix, linear.solution_matrix]))
    tolerance: Any = np.maximum(told.leeways @ sizes.T / linear.ranges, _DOSING_ERROR)
    with np.errstate(invalid="ignore"):
        return linear.broken(told.solutions, told.tasks, tolerance)
