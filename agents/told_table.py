"""The tasks, solutions, results and ids among the columns of a table."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, as_floats, plain_numbers
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ids import read_ids
from ptme_gym.evaluation.outputs import FITNESS, Outcomes, OutputSpec
from ptme_gym.evaluation.record import column_names, id_column
from ptme_gym.problem.problem import Problem
from ptme_gym.tables.cells import Column, ResultColumn, text_of
from ptme_gym.tables.columns import (
    find_columns,
    read_columns,
    require_columns,
    side_by_side,
    unboxed,
)
from ptme_gym.tables.labelled import Labelled, is_list_of_dicts, labelled
from ptme_gym.tables.names import listed, loosely, resembling, texts

_ENTRY = re.compile(r"(.*?)\[(\d+)\]")
# One slip in a word of four letters, as in "mase" for "mass".
_TYPO_RATIO = 0.75
# pandas writes 7 as 7.0 once its column has an empty cell.
_POINT_ZERO = re.compile(r"^(\d+)[.,]0$")


class Contents(NamedTuple):
    """What a table holds, in or out of bounds.

    Attributes:
        points: Each task and its solution, as one row or several; None if they were not wanted.
        ids: Each row's id as a text, which may be empty; None if the table has no such column.
    """

    points: Any
    outputs: dict[str, Array]
    ids: Array | None


class Layout:
    """The columns of a table of evaluations, or without ``with_sides`` of their results alone.

    With ``nan_fails``, the text "nan" is one more word for a failure.
    """

    def __init__(self, problem: Problem, *, nan_fails: bool, with_sides: bool = True) -> None:
        self._spec = problem.output_spec
        self._nan_fails = nan_fails
        self._id = id_name(problem)
        self.sides: list[Column] = []
        if with_sides:
            boxes = problem.task_bounds, problem.solution_bounds
            used = self._spec.used
            for box, names in zip(boxes, column_names(*boxes, list(used)), strict=True):
                self.sides += box.columns(names, used)
        self._taken = {*self._spec.used, *(name for one in self.sides for name in one.names)}

    def has_results(self, table: Labelled) -> bool:
        """Whether a table names any output that the problem uses."""
        return bool(find_columns([*chain(*self._outputs(table).values())], table))

    def read(self, table: Labelled, *, keep_others: bool) -> Contents:
        """Read a table. Its other columns of numbers may be kept as outputs too."""
        wanted = self._outputs(table)
        columns = [*self.sides, *chain(*wanted.values())]
        found = find_columns(columns, table)
        require_columns(table, columns if table.source else self.sides, found)
        taken = set(found.values())
        spare = {at: label for at, label in enumerate(table.labels) if at not in taken}
        for name, columns in wanted.items():
            if not all(column in found for column in columns):
                raise self._spec.missing(name, [str(label) for label in table.labels])
        ids = self._take_ids(table, spare)
        if keep_others:
            others = _other_numbers(table, spare)
            for name in others.keys() - wanted.keys():
                found |= others[name]
            wanted = {name: list(columns) for name, columns in others.items()} | wanted
        values = read_columns(table, found)
        outputs = {name: _joined(name, [values[one] for one in wanted[name]]) for name in wanted}
        return Contents(side_by_side(self.sides, values) if self.sides else None, outputs, ids)

    def _outputs(self, table: Labelled) -> dict[str, list[Column]]:
        """Each used output's own column, or ``name[0]``, ``name[1]`` ... if the labels have those.

        The objective may also be called "fitness".
        """
        spec = self._spec
        outputs: dict[str, list[Column]] = {}
        entries: dict[str, set[int]] = {}
        for text in (text for label in table.labels for text in texts(label)):
            if text not in self._taken and (entry := _ENTRY.match(text)):
                stem = entry[1] if entry[1] in self._taken else loosely(entry[1])
                entries.setdefault(stem, set()).add(int(entry[2]))
        for name in spec.used:
            respelt = set() if loosely(name) in self._taken else entries.get(loosely(name), set())
            indices = sorted(entries.get(name, set()) | respelt)
            names = [f"{name}[{index}]" for index in indices] or [name]
            if indices != list(range(len(indices))):
                raise table.error(f"There is {listed(names)}: number them from 0, with no gap.")
            unit = spec.units.get(name, "")
            outputs[name] = [ResultColumn(one, unit, nan_fails=self._nan_fails) for one in names]
        if FITNESS not in self._taken:
            outputs[spec.objective][0].names = [outputs[spec.objective][0].name, FITNESS]
        return outputs

    def _take_ids(self, table: Labelled, spare: dict[int, Any]) -> Array | None:
        """The ids, whose column is then no longer spare. "ID" will do where there is no "id"."""
        key = loosely(self._id)
        alike = [at for at, label in spare.items() if key in map(loosely, texts(label))]
        places = [at for at in alike if spare[at] == self._id] or alike
        if len(places) > 1:
            raise table.error(f"More than one column is called {self._id}: remove or rename one.")
        if not places:
            return None
        del spare[places[0]]
        cells = np.asarray(table.column(places[0]), object)
        return np.array([_POINT_ZERO.sub(r"\1", text_of(cell)) for cell in cells.flat], object)


def id_name(problem: Problem) -> str:
    """What tables call an evaluation's id: "id", unless the problem has that name itself."""
    names = (*problem.task_bounds.names, *problem.solution_bounds.names, *problem.output_spec.used)
    return id_column(set(map(loosely, names)))


def split(problem: Problem, table: Any, *, nan_fails: bool = True) -> tuple[Array, Array, Outcomes]:
    """The tasks, solutions and results in one table, in or out of bounds."""
    spec = problem.output_spec
    if not (ways := labelled(table)):
        raise UsageError(
            "tell takes tasks, solutions and fitness, or one table with named columns; got one "
            f"{type(table).__name__}."
        )
    if is_list_of_dicts(table):
        _refuse_slips(spec, table)
    layout = Layout(problem, nan_fails=nan_fails)
    way = next(filter(layout.has_results, ways), ways[0])
    points, outputs, ids = layout.read(way, keep_others=spec.is_named)
    tasks, solutions = np.hsplit(np.atleast_2d(points), [len(problem.task_bounds)])
    return tasks, solutions, outcomes(spec, outputs, len(points) if points.ndim > 1 else None, ids)


def told_results(problem: Problem, given: Any, count: int | None, nan_fails: bool) -> Outcomes:
    """The results of ``count`` evaluations, or with None of one."""
    spec = problem.output_spec
    is_dict = isinstance(given, Mapping) or is_list_of_dicts(given)
    if is_list_of_dicts(given):
        _refuse_slips(spec, given)
        count = len(given)
    for way in labelled(given):
        layout = Layout(problem, nan_fails=nan_fails, with_sides=False)
        if is_dict or layout.has_results(way):
            _, outputs, ids = layout.read(way, keep_others=is_dict or spec.is_named)
            return outcomes(spec, outputs, count, ids)
    if not spec.is_named:
        return _bare(given)
    if spec.used != (spec.objective,):
        raise UsageError(f"Give the outputs by name, as a dict with {listed(spec.used)}.")
    return spec.read({spec.objective: given}, 1 if count is None else count)


def outcomes(
    spec: OutputSpec, outputs: dict[str, Array], count: int | None, ids: Array | None
) -> Outcomes:
    """The results in a table's outputs, for ``count`` evaluations or with None for one."""
    if not spec.is_named and list(outputs) == [spec.objective]:
        results = _bare(outputs[spec.objective])
    else:
        results = spec.read(outputs, count)
    if ids is not None and (numbers := read_ids(ids)).any():
        if len(numbers) != len(results):
            raise UsageError(f"Got {len(numbers)} ids and {len(results)} results: give each one.")
        results.ids = numbers
    return results


def _bare(given: Any) -> Outcomes:
    fitness = np.atleast_1d(as_floats("fitness", given))
    return Outcomes(fitness[:, 0] if fitness.shape[1:] == (1,) else fitness)


def _refuse_slips(spec: OutputSpec, rows: Sequence[Mapping[Any, Any]]) -> None:
    """Refuse dicts of which some misspell an output, which would pass for a missing one."""
    holders: dict[Any, set[int]] = {}
    for index, row in enumerate(rows):
        for key in row:
            holders.setdefault(key, set()).add(index)
    lacking = [key for key in holders if len(holders[key]) < len(rows)]
    used = set(map(loosely, (*spec.used, FITNESS)))
    outputs = {key for key in lacking if loosely(str(key).partition("[")[0]) in used}
    for other in (key for key in lacking if key not in outputs):
        apart = sorted(str(key) for key in outputs if holders[key].isdisjoint(holders[other]))
        if slip := resembling([other], apart, _TYPO_RATIO):
            raise spec.missing(slip[1], [str(key) for key in rows[min(holders[other])]])


def _joined(name: str, entries: list[Array]) -> Array:
    if len({entry.shape for entry in entries}) > 1:
        raise UsageError(f"The columns of {name} differ in length: give each a value a row.")
    return np.stack(entries, axis=-1) if len(entries) > 1 else entries[0]


def _other_numbers(table: Labelled, spare: dict[int, Any]) -> dict[str, dict[Column, int]]:
    found: dict[str, dict[Column, int]] = {}
    for place, label in spare.items():
        if isinstance(label, str) and _is_numeric(table.column(place)):
            entry = _ENTRY.fullmatch(label)
            if entry and int(entry[2]) == len(found.get(entry[1], ())):
                found.setdefault(entry[1], {})[Column(label)] = place
            else:
                found.setdefault(label, {Column(label): place})
    return found


def _is_numeric(column: Any) -> bool:
    try:
        return plain_numbers(unboxed(column)).dtype.kind in REAL_KINDS
    except ValueError:  # its cells differ in length
        return False
