"""Find the tasks, solutions and results among the columns of a table."""

import re
from collections.abc import Collection, Container, Mapping, Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, as_floats, plain_numbers
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import FITNESS, OutputSpec
from ptme_gym.evaluation.record import column_names
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.codes import listed
from ptme_gym.spaces.labels import Labelled, labelled, places, require_aligned, resembling

_ENTRY = re.compile(r"(.*?)\[(\d+)\]")


def side_names(problem: Problem, labels: Container[Any]) -> list[list[str]]:
    """What a table with these labels must call the task's sides, and the solution's."""
    boxes = problem.task_bounds, problem.solution_bounds
    usual = column_names(*boxes, list(problem.output_spec.used))
    return [
        [
            own if own != name else other
            for name, own, other in zip(box.names, box.names_in(labels), others, strict=True)
        ]
        for box, others in zip(boxes, usual, strict=True)
    ]


def output_places(
    spec: OutputSpec, labels: list[Any], others: Collection[str] = (), *, strict: bool = False
) -> dict[str, list[int]]:
    """The columns of each output that the problem uses: its own, or ``name[0]``, ``name[1]`` ...

    The objective may also be called "fitness". ``others`` and ``strict`` are as for ``places``.
    """
    entries = (_ENTRY.match(label) for label in labels if isinstance(label, str))
    length = min(len(labels), max((int(entry[2]) + 1 for entry in entries if entry), default=0))
    parts = {name: [f"{name}[{index}]" for index in range(length)] for name in spec.used}
    wanted = {
        label: f"{label} ({spec.units[name]})" if name in spec.units else label
        for name in spec.used
        for label in (name, *parts[name])
        if label not in others
    }
    found, columns = places(labels, wanted, others, strict=strict), {}
    for name in spec.used:
        there = [label for label in parts[name] if label in found and label not in spec.used]
        if there != parts[name][: len(there)]:
            raise UsageError(f"There is {listed(there)}: number the entries from 0, with no gap.")
        if there or name in found:
            columns[name] = [found[label] for label in there or [name]]
    if spec.objective not in columns and FITNESS not in (*spec.used, *others):
        for place in places(labels, {FITNESS: FITNESS}, others).values():
            columns = {spec.objective: [place], **columns}
    return columns


def is_list_of_dicts(values: Any) -> bool:
    """Whether these are rows, each with its own keys."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(isinstance(row, Mapping) for row in values)


def as_table(spec: OutputSpec, rows: Sequence[Mapping[Any, Any]]) -> dict[Any, list[Any]]:
    """A list of dicts as a dict of lists, with None where a dict lacks a key."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    used = [keys[at] for taken in output_places(spec, keys).values() for at in taken]
    lacking = [key for key in used if not all(key in row for row in rows)]
    for key in lacking:  # an output that is misspelt in some rows must not pass for a missing one
        known = {other for row in rows if key in row for other in row}.union(used)
        if slip := resembling([other for other in keys if other not in known], [key]):
            at_fault = next(row for row in rows if slip[0] in row)
            raise spec.missing(key, [str(other) for other in at_fault])
    return {key: [row.get(key) for row in rows] for key in keys}


def split(problem: Problem, table: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """One table as the columns of its tasks, of its solutions and of its outputs."""
    spec = problem.output_spec
    if not (ways := labelled(as_table(spec, table) if is_list_of_dicts(table) else table)):
        raise UsageError(
            "tell takes tasks, solutions and fitness, or one table with named columns; got one "
            f"{type(table).__name__}."
        )
    way = ways[0]
    boxes = problem.task_bounds, problem.solution_bounds
    headers = side_names(problem, set(way.labels))
    wanted = {
        header: box.label(side, header)
        for box, names in zip(boxes, headers, strict=True)
        for side, header in enumerate(names)
    }
    found = places(way.labels, wanted, spec.used)
    for box, names in zip(boxes, headers, strict=True):
        if missing := [names[side] for side in box.free if names[side] not in found]:
            raise UsageError(
                f"The table has no column {listed(missing)}, only {listed(way.labels)}. Add it: "
                "for a new parameter, one value stands for all rows."
            )
    columns = {header: way.column(place) for header, place in found.items()}
    rest = [None if at in found.values() else label for at, label in enumerate(way.labels)]
    outputs = outputs_in(spec, Labelled(rest, way.column), keep_others=spec.is_named)
    require_aligned(table=columns | outputs)
    if (count := max(map(np.size, columns.values()))) > 1:
        columns = {k: v if np.ndim(v) else [v] * count for k, v in columns.items()}
    tasks, solutions = (
        {name: columns[at] for name, at in zip(box.names, names, strict=True) if at in columns}
        for box, names in zip(boxes, headers, strict=True)
    )
    return tasks, solutions, outputs


def outputs_in(spec: OutputSpec, way: Labelled, *, keep_others: bool) -> dict[str, Any]:
    """The outputs under their names. Other columns of numbers may be kept as outputs too."""
    found = output_places(spec, way.labels)
    if keep_others or len(found) < len(spec.used):  # they help to explain a missing one
        found = _other_numbers(way, {at for taken in found.values() for at in taken}) | found
    outputs = {}
    for name, taken in found.items():
        columns = {str(way.labels[place]): way.column(place) for place in taken}
        require_aligned(**columns)
        entries = [as_floats(*one) for one in columns.items()] if len(taken) > 1 else []
        if len({entry.shape for entry in entries}) > 1:
            raise UsageError(f"The columns of {name} differ in length: give each a value a row.")
        outputs[name] = np.stack(entries, axis=-1) if entries else way.column(taken[0])
    return outputs


def cells_of(column: Any) -> Any:
    """A column that NumPy can read, even if its cells hold vectors."""
    return column.tolist() if getattr(column, "dtype", None) == np.dtype(object) else column


def _other_numbers(way: Labelled, taken: set[int]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for place, label in enumerate(way.labels):
        if place not in taken and isinstance(label, str) and _is_numeric(way.column(place)):
            entry = _ENTRY.fullmatch(label)
            if entry and int(entry[2]) == len(found.get(entry[1], ())):
                found.setdefault(entry[1], []).append(place)
            else:
                found.setdefault(label, [place])
    return found


def _is_numeric(column: Any) -> bool:
    try:
        return plain_numbers(cells_of(column)).dtype.kind in REAL_KINDS
    except ValueError:  # its cells differ in length
        return False
