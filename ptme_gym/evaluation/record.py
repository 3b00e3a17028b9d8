"""The record of evaluations: the one place where the budget is counted."""

import sys
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import MAX_EVALUATION_BYTES, Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ahead import Ahead
from ptme_gym.evaluation.ids import NO_ID, new_ids, spelt
from ptme_gym.evaluation.outputs import FITNESS, Outcomes, OutputSpec, merged_shapes
from ptme_gym.evaluation.rows import Rows
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.tables.names import loosely

# The reasons of failures that came without one: from a user, or from a file of format 1 to 3.
_INCOMPLETE, _UNEXPLAINED = "gave only some of its outputs", "gave no result"


def id_column(names: Container[str]) -> str:
    """What a table calls the ids, if its other columns have these names."""
    name = "id"
    while name in names:
        name = f"evaluation_{name}"
    return name


def column_names(tasks: Bounds, solutions: Bounds, results: list[str]) -> list[list[str]]:
    """What a table of evaluations calls the task's sides, and the solution's.

    A name that is used twice, or is one of ``results``, gets "task_" or "solution_" before it.
    """
    vectors = {name.rpartition("[")[0] for name in results}  # of entries such as gaps[0]
    names = [*vectors.union(results), *tasks.names, *solutions.names]
    twice = {name for name, count in Counter(names).items() if count > 1}
    labels: list[str] = []
    for box in (tasks, solutions):
        for name in box.names:
            label = name
            while label in twice or (label != name and label in (*names, *labels)):
                label = f"{box.kind}_{label}"
            labels.append(label)
    return [labels[: len(tasks)], labels[len(tasks) :]]


def as_columns(
    boxes: tuple[Bounds, Bounds], tasks: Array, solutions: Array, results: dict[str, Array]
) -> dict[str, Array]:
    """Tasks and solutions under their ``column_names``, and then some columns of results."""
    columns: dict[str, Array] = {}
    labels = column_names(*boxes, list(results))
    for names, box, rows in zip(labels, boxes, (tasks, solutions), strict=True):
        columns |= zip(names, box.named(rows).values(), strict=True)
    return columns | {name: values.copy() for name, values in results.items()}


class Evaluations:
    """Every evaluation of a run, in order and in own units. The arrays are read-only."""

    def __init__(self, tasks: Bounds, solutions: Bounds, spec: OutputSpec | None = None) -> None:
        self._boxes, self._spec = (tasks, solutions), spec or OutputSpec()
        self._columns = self._blank_columns(0)
        self._outputs: dict[str, Array] = {}
        self._reasons: dict[int, str] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{len(self):,} evaluations, {self.n_failed:,} failed>"

    @property
    def tasks(self) -> Array:
        """Shape (n, d_task). A Choice is its label's index."""
        return self._view(self._columns["tasks"])

    @property
    def solutions(self) -> Array:
        """Shape (n, d_x). A Choice is its label's index."""
        return self._view(self._columns["solutions"])

    @property
    def fitness(self) -> Array:
        """Shape (n,), as the fitness function returned it; NaN for a failed evaluation."""
        return self._view(self._columns["fitness"])

    @property
    def ids(self) -> Array:
        """Shape (n,): the id of each, as ``evaluation_id()`` and ``ptme ask`` give it."""
        return spelt(self._view(self._columns["ids"]))

    @property
    def reasons(self) -> Array:
        """Shape (n,): why each evaluation failed, as a ``str``; "" if it did not."""
        reasons, results = self._known_reasons(), self._results()
        rows = np.flatnonzero(np.isnan(results.fitness) & (reasons == ""))
        has_some = np.isfinite(self._spec.values(results[rows])).any(axis=1)
        reasons[rows] = np.where(has_some, _INCOMPLETE, _UNEXPLAINED).tolist()
        return reasons

    @property
    def outputs(self) -> dict[str, Array]:
        """Each named output, of shape (n,) or (n, length); NaN where it was not given.

        A failed evaluation keeps the outputs that it gave, the objective too.
        """
        results, used = self._results(), self._spec.used if self._spec.is_named else ()
        return {name: results.output(name) for name in (*used, *results.outputs)}

    @property
    def feasible(self) -> Array:
        """Shape (n,): whether each evaluation succeeded and kept all of the problem's limits."""
        return self._spec.feasible(self._results())

    @property
    def n_failed(self) -> int:
        """How many evaluations failed."""
        return int(np.isnan(self.fitness).sum())

    def columns(self, *, ids: bool = False) -> dict[str, Array]:
        """A copy of each task value, solution value and output under its name.

        ``pandas.DataFrame`` and ``tell`` take this. A Choice is its label, and the entries of a
        vector are ``name[0]``, ``name[1]`` and so on. A problem that names no objective has the
        column ``fitness``. A name that is used twice gets ``task_`` or ``solution_``.

        Args:
            ids: Begin with the column ``id``, by which ``tell`` knows a row that it has already.
        """
        results: dict[str, Array] = {}
        for name, values in self.outputs.items():
            entries = {f"{name}[{i}]": v for i, v in enumerate(values.T)} if values.ndim > 1 else {}
            results |= entries or {name: values}
        if not self._spec.is_named:
            results[FITNESS] = self.fitness
        columns = as_columns(self._boxes, self.tasks, self.solutions, results)
        return {id_column(set(map(loosely, columns))): self.ids} | columns if ids else columns

    def _blank_columns(self, count: int) -> dict[str, Array]:
        """Room for so many rows. What ``learn`` would write in each is there already."""
        return {
            "tasks": np.empty((count, len(self._boxes[0]))),
            "solutions": np.empty((count, len(self._boxes[1]))),
            "fitness": np.empty(count),
            "ids": new_ids(count),
            "plates": np.zeros(count, np.int32),
            "asked": np.ones(count, bool),
        }

    def _known_reasons(self) -> Array:
        reasons = np.full(self._count, "", object)
        reasons[list(self._reasons)] = np.array(list(self._reasons.values()), object)
        return reasons

    def _results(self) -> Outcomes:
        return Outcomes(self.fitness, {k: self._view(v) for k, v in self._outputs.items()})

    def _view(self, column: Array) -> Array:
        view = column[: self._count]
        view.flags.writeable = False
        return view


class Record(Evaluations):
    """Evaluations as the toolkit sees them, which alone may add to them."""

    def __init__(self, tasks: Bounds, solutions: Bounds, spec: OutputSpec | None = None) -> None:
        super().__init__(tasks, solutions, spec)
        self.ahead = Ahead()

    @property
    def results(self) -> Outcomes:
        """The fitness and the outputs."""
        return self._results()

    @property
    def plates(self) -> Array:
        """As ``Rows`` has them."""
        return self._view(self._columns["plates"])

    @property
    def asked(self) -> Array:
        """As ``Rows`` has them."""
        return self._view(self._columns["asked"])

    def rows(self) -> Rows:
        """All that it holds."""
        reasons = self._known_reasons() if self._reasons else None
        results = replace(self.results, ids=self._view(self._columns["ids"]), reasons=reasons)
        return Rows(self.tasks, self.solutions, results, self.plates, self.asked)

    def only(self, rows: Any) -> "Record":
        """A copy of some of its evaluations."""
        some = Record(*self._boxes, self._spec)
        some.extend(self.rows()[rows])
        return some

    def reserve(self, total: int) -> None:
        """Make room for so many in all."""
        if total > (capacity := len(self._columns["fitness"])):
            self._move(max(total, 2 * capacity))

    def keep_first(self, count: int) -> None:
        """Forget all later evaluations. Arrays that were handed out stay as they are."""
        self._count = count
        self._reasons = {row: reason for row, reason in self._reasons.items() if row < count}
        self._outputs = self._outputs if count else {}
        self._move(count)

    def check(self, results: Outcomes, total: int) -> None:
        """Refuse outputs that differ in length from the earlier ones, or would fill the memory."""
        if results.outputs:
            known = {name: values.shape[1:] for name, values in self._outputs.items()}
            width = sum(map(np.prod, merged_shapes(known, results.shapes).values()))
            if 8 * width * total > MAX_EVALUATION_BYTES:
                raise UsageError(
                    f"Every output is kept, and {total:,} evaluations with {width:,.0f} numbers "
                    f"each pass the limit of {MAX_EVALUATION_BYTES / 2**30:g} GiB. Return fewer "
                    "outputs, or lower the budget."
                )

    def append(self, tasks: Array, solutions: Array, results: Outcomes) -> None:
        """Add checked rows that ``learn`` ran, in own units. One without an id gets one."""
        rows = slice(self._count, self._count + len(tasks))
        self.reserve(rows.stop)
        columns = self._columns
        columns["tasks"][rows] = tasks
        columns["solutions"][rows] = solutions
        columns["fitness"][rows] = results.fitness
        for name, values in results.outputs.items():
            if name not in self._outputs:
                self._outputs[name] = np.empty((len(columns["fitness"]), *values.shape[1:]))
                self._outputs[name][: rows.start] = np.nan
        for name, column in self._outputs.items():
            column[rows] = results.outputs.get(name, np.nan)
        if results.ids is not None:
            np.copyto(columns["ids"][rows], results.ids, where=results.ids != NO_ID)
        if results.reasons is not None:
            for row in np.flatnonzero(np.isnan(results.fitness)).tolist():
                self._reasons[rows.start + row] = sys.intern(str(results.reasons[row]))
        self._count = rows.stop

    def extend(self, rows: Rows) -> None:
        """Add checked rows from anywhere."""
        first = self._count
        self.append(rows.tasks, rows.solutions, rows.results)
        self._columns["plates"][first : self._count] = rows.plates
        self._columns["asked"][first : self._count] = rows.asked

    def _move(self, capacity: int) -> None:
        columns = self._blank_columns(capacity)
        outputs = {name: np.empty((capacity, *v.shape[1:])) for name, v in self._outputs.items()}
        for new, old in ((columns, self._columns), (outputs, self._outputs)):
            for name, values in old.items():
                new[name][: self._count] = values[: self._count]
        self._columns = columns
        self._outputs = outputs
