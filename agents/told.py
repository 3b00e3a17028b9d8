"""What users tell: check the rows, and match them to what was asked."""

import warnings
from collections import Counter
from collections.abc import Mapping
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, as_floats, plain_numbers
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import FITNESS, Results
from ptme_gym.evaluation.record import column_names
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.labels import Labelled, labelled, places, require_aligned

#: The tag of an evaluation that the agent never asked for.
UNASKED = -1
# Proposals older than this many unanswered ones count as unasked if they do come back.
_MAX_PENDING = 200_000
# A logged row may miss a linear constraint by this share of its range, as rounded shares do.
_ROUNDED = 0.005


def told_rows(
    problem: Problem,
    tasks: Any,
    solutions: Any,
    fitness: Any,
    *,
    may_fail: bool,
    drop_outside: bool,
) -> tuple[Array, Array, Results, int]:
    """Checked tasks, solutions and results, and how many rows were dropped."""
    if solutions is None and fitness is None:
        tasks, solutions, fitness = _split(problem, tasks)
    elif solutions is None or fitness is None:
        raise UsageError("tell takes tasks, solutions and fitness, or one table with all of them.")
    require_aligned(tasks=tasks, solutions=solutions, fitness=fitness)
    task_bounds, solution_bounds = problem.task_bounds, problem.solution_bounds
    (tasks, single), (solutions, _) = task_bounds.read(tasks), solution_bounds.read(solutions)
    results = _results(problem, fitness, len(tasks), single)
    if not len(tasks) == len(solutions) == len(results):
        raise UsageError(
            f"Got {len(tasks)} tasks, {len(solutions)} solutions and fitness of shape "
            f"{results.fitness.shape}: give one of each per evaluation."
        )
    kept: Any = np.ones(len(tasks), bool)
    if drop_outside:
        kept = ~task_bounds.outside(tasks).any(1) & ~solution_bounds.outside(solutions).any(1)
        kept &= ~_broken(problem, solutions, tasks).any(1)
    try:
        tasks, solutions = (
            task_bounds.rows(tasks[kept])[0],
            solution_bounds.rows(solutions[kept])[0],
        )
        for row, index in np.argwhere(_broken(problem, solutions, tasks)):
            linear: Any = problem.gym_spaces.linear
            raise UsageError(f"Row {row} breaks the linear constraint {linear.describe(index)}.")
    except UsageError as error:
        raise UsageError(f"{error} To leave such rows out, pass drop_outside=True.") from None
    failed = ~np.isfinite(results.fitness) & kept
    if failed.any() and not may_fail:
        row, spec = failed.argmax(), problem.output_spec
        named = {name: results.output(name)[row] for name in spec.used if spec.is_named}
        values = named or {"The fitness": results.fitness[row]}
        name = next(name for name, value in values.items() if not np.isfinite(value).all())
        raise UsageError(
            f"{name} in row {row} is {'NaN' if np.isnan(values[name]).any() else 'infinite'}. "
            'Leave that row out, or make the agent with on_error="skip" to count it as failed.'
        )
    if n_dropped := int((~kept).sum()):
        warnings.warn(
            f"Dropped {n_dropped:,} of {len(kept):,} rows, which lie outside the bounds.",
            stacklevel=3,
        )
    results = Results(np.where(failed, np.nan, results.fitness), results.outputs)
    return tasks, solutions, results[kept], n_dropped


def _broken(problem: Problem, solutions: Array, tasks: Array) -> Array:
    linear = problem.gym_spaces.linear
    return linear.broken(solutions, tasks, _ROUNDED) if linear else np.zeros((len(tasks), 0), bool)


def _results(problem: Problem, given: Any, count: int, single: bool) -> Results:
    spec = problem.output_spec
    if not (spec.is_named or isinstance(given, Mapping)):
        fitness = np.atleast_1d(as_floats("fitness", given))
        return Results(fitness[:, 0] if fitness.shape[1:] == (1,) else fitness)
    if isinstance(given, list | tuple) and given and all(isinstance(r, Mapping) for r in given):
        return Results.joined([spec.read(row, None) for row in given])
    if not (ways := labelled(given)):
        if spec.used == (spec.objective,):
            return spec.read({spec.objective: given}, count)
        raise UsageError(f"Give the outputs by name, as a dict with {', '.join(spec.used)}.")
    require_aligned(**(columns := _by_label(ways[0])))
    return spec.read(_vectors_joined(columns), None if single and count == 1 else count)


def _split(problem: Problem, table: Any) -> tuple[Any, Any, Any]:
    """One table as its tasks, solutions and results."""
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        table = {key: [row.get(key) for row in table] for row in table for key in row}
    if not (ways := labelled(table)):
        raise UsageError(
            "tell takes tasks, solutions and fitness, or one table with named columns; got one "
            f"{type(table).__name__}."
        )
    columns, spec = _vectors_joined(_by_label(ways[0]), keep=problem), problem.output_spec
    labels, boxes = list(columns), (problem.task_bounds, problem.solution_bounds)
    parts = []
    for box, names in zip(boxes, column_names(*boxes, list(spec.used)), strict=True):
        own = {}
        for side, (name, label) in enumerate(zip(box.names, names, strict=True)):
            # The table may also have an output of that name, which this problem does not use.
            label = f"{box.kind}_{name}" if f"{box.kind}_{name}" in columns else label
            with_unit = label + box.label(side).removeprefix(name)
            if found := places(labels, {label: with_unit}):
                own[name] = columns[labels.pop(found[label])]
            elif side in box.free:
                raise UsageError(
                    f"The table has no column {label}, only {', '.join(columns)}. Add it: for a "
                    "new parameter, one value stands for all rows."
                )
        parts.append(own)
    wanted = {n: f"{n} ({spec.units[n]})" if n in spec.units else n for n in spec.used}
    used = {name: labels[place] for name, place in places(labels, wanted).items()}
    if spec.objective not in used and FITNESS in labels:
        used[spec.objective] = FITNESS
    results = {name: columns[label] for name, label in used.items()}
    if spec.is_named or not results:  # other numbers are outputs too
        others = {label: columns[label] for label in labels if label not in used.values()}
        results |= {k: v for k, v in others.items() if plain_numbers(v).dtype.kind in REAL_KINDS}
    count = max((np.size(column) for own in parts for column in own.values()), default=1)
    if count > 1:
        parts = [{k: v if np.ndim(v) else [v] * count for k, v in own.items()} for own in parts]
    return *parts, results if spec.is_named or FITNESS not in results else results[FITNESS]  # type: ignore[return-value]


def _by_label(way: Labelled) -> dict[str, Any]:
    if len(set(way.labels)) < len(way.labels):
        twice = next(label for label in way.labels if way.labels.count(label) > 1)
        raise UsageError(f"More than one column is called {twice}: remove all but one.")
    return {str(label): way.column(place) for place, label in enumerate(way.labels)}


def _vectors_joined(columns: dict[str, Any], keep: Problem | None = None) -> dict[str, Any]:
    """The columns ``name[0]``, ``name[1]`` ... as one vector, unless they are a problem's sides."""
    sides = (*keep.task_bounds.names, *keep.solution_bounds.names) if keep else ()
    joined = dict(columns)
    for name in [label[:-3] for label in columns if label.endswith("[0]") and label not in sides]:
        entries: list[Array] = []
        while (label := f"{name}[{len(entries)}]") in joined:
            entries.append(as_floats(label, joined.pop(label)))
        joined[name] = np.stack(entries, axis=-1)
    return joined


class Pending:
    """The tags of proposals that await their results. Equal proposals are answered in order."""

    def __init__(self, state: Array | None = None) -> None:
        self._tags: dict[int, list[int]] = {}
        for key, tag in [] if state is None else state.tolist():
            self._tags.setdefault(key, []).append(tag)

    def add(self, tasks: Array, solutions: Array, tags: Array) -> None:
        """Remember proposals, in own units."""
        for key, tag in zip(_keys(tasks, solutions), tags.tolist(), strict=True):
            self._tags.setdefault(key, []).append(tag)
        for key in list(islice(self._tags, max(0, len(self._tags) - _MAX_PENDING))):
            del self._tags[key]

    def count(self, tasks: Array, solutions: Array) -> int:
        """How many of these rows ``take`` would find."""
        rows = Counter(_keys(tasks, solutions))
        return sum(min(times, len(self._tags.get(key, ()))) for key, times in rows.items())

    def take(self, tasks: Array, solutions: Array) -> Array:
        """The tag of each row, or ``UNASKED``. A proposal is answered once."""
        found = []
        for key in _keys(tasks, solutions):
            tags = self._tags.get(key, [UNASKED])
            found.append(tags.pop(0))
            if not tags:
                self._tags.pop(key, None)
        return np.array(found, dtype=np.int64)

    def state(self) -> Array:
        """A row of key and tag for each proposal."""
        return np.array([(key, tag) for key, tags in self._tags.items() for tag in tags], np.int64)


def _keys(tasks: Array, solutions: Array) -> list[int]:
    """A hash of each row that survives a trip through float32."""
    rows = np.hstack([tasks, solutions]).astype("<f4")
    digests = (blake2b(row.tobytes(), digest_size=7).digest() for row in rows)
    return [int.from_bytes(digest) for digest in digests]
