"""What users tell, checked and in own units."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.agents.told_table import Layout, refuse_slips
from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.rounding import mended
from ptme_gym.tables.labelled import is_list_of_dicts, labelled, require_aligned
from ptme_gym.tables.names import listed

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
    def rows(self) -> Array:
        """Each task and its solution."""
        return np.hstack([self.tasks, self.solutions])

    def only(self, rows: Any) -> "Told":
        """Some of the evaluations."""
        return Told(self.tasks[rows], self.solutions[rows], self.results[rows], self.leeways[rows])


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
        tasks, solutions, results = _one_table(problem, tasks, may_fail)
    elif solutions is None or fitness is None:
        raise UsageError("tell takes tasks, solutions and fitness, or one table with all of them.")
    else:
        require_aligned(tasks=tasks, solutions=solutions, fitness=fitness)
        tasks, single = problem.task_bounds.read(tasks)
        solutions, _ = problem.solution_bounds.read(solutions)
        results = _results(problem, fitness, None if single else len(tasks), may_fail)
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
    results = Outcomes(np.where(failed, np.nan, results.fitness), results.outputs)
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
    tasks, task_leeways = mended(boxes[0], tasks)
    solutions, solution_leeways = mended(boxes[1], solutions)
    told = Told(tasks, solutions, results, np.hstack([task_leeways, solution_leeways]))
    faults = boxes[0].outside(tasks), boxes[1].outside(solutions), _broken(problem, told)
    return told, np.hstack(faults).sum(axis=1) == 0


def fault(problem: Problem, told: Told, row: int, number: int) -> str:
    """Why a row is not legal. The user knows it by ``number``."""
    boxes = problem.task_bounds, problem.solution_bounds
    for box, point in zip(boxes, (told.tasks[row], told.solutions[row]), strict=True):
        for side in np.flatnonzero(box.outside(point)).tolist():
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


def _one_table(problem: Problem, table: Any, may_fail: bool) -> tuple[Array, Array, Outcomes]:
    spec = problem.output_spec
    if not (ways := labelled(table)):
        raise UsageError(
            "tell takes tasks, solutions and fitness, or one table with named columns; got one "
            f"{type(table).__name__}."
        )
    if is_list_of_dicts(table):
        refuse_slips(spec, table)
    layout = Layout(problem, nan_fails=may_fail)
    way = next(filter(layout.has_results, ways), ways[0])
    points, outputs, _ = layout.read(way, keep_others=spec.is_named)
    tasks, solutions = np.hsplit(np.atleast_2d(points), [len(problem.task_bounds)])
    return tasks, solutions, outcomes(spec, outputs, len(points) if points.ndim > 1 else None)


def _results(problem: Problem, given: Any, count: int | None, may_fail: bool) -> Outcomes:
    """The results of ``count`` evaluations, or with None of one."""
    spec = problem.output_spec
    is_dict = isinstance(given, Mapping) or is_list_of_dicts(given)
    if is_list_of_dicts(given):
        refuse_slips(spec, given)
        count = len(given)
    for way in labelled(given):
        layout = Layout(problem, nan_fails=may_fail, with_sides=False)
        if is_dict or layout.has_results(way):
            outputs = layout.read(way, keep_others=is_dict or spec.is_named).outputs
            return outcomes(spec, outputs, count)
    if not spec.is_named:
        return _bare(given)
    if spec.used != (spec.objective,):
        raise UsageError(f"Give the outputs by name, as a dict with {listed(spec.used)}.")
    return spec.read({spec.objective: given}, 1 if count is None else count)


def outcomes(spec: OutputSpec, outputs: dict[str, Array], count: int | None) -> Outcomes:
    """The results in a table's outputs, for ``count`` evaluations or with None for one."""
    if not spec.is_named and list(outputs) == [spec.objective]:
        return _bare(outputs[spec.objective])
    return spec.read(outputs, count)


def _bare(given: Any) -> Outcomes:
    fitness = np.atleast_1d(as_floats("fitness", given))
    return Outcomes(fitness[:, 0] if fitness.shape[1:] == (1,) else fitness)
