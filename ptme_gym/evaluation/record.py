"""The record of evaluations: the one place where the budget is counted."""

from collections import Counter

import numpy as np

from ptme_gym.core.checks import MAX_EVALUATION_BYTES, Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import FITNESS, Outcomes, OutputSpec, merged_shapes
from ptme_gym.spaces.bounds import Bounds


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
        self._columns = [np.empty((0, len(tasks))), np.empty((0, len(solutions))), np.empty(0)]
        self._outputs: dict[str, Array] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{len(self):,} evaluations, {self.n_failed:,} failed>"

    @property
    def tasks(self) -> Array:
        """Shape (n, d_task). A Choice is its label's index."""
        return self._view(self._columns[0])

    @property
    def solutions(self) -> Array:
        """Shape (n, d_x). A Choice is its label's index."""
        return self._view(self._columns[1])

    @property
    def fitness(self) -> Array:
        """Shape (n,), as the fitness function returned it; NaN for a failed evaluation."""
        return self._view(self._columns[2])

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

    def columns(self) -> dict[str, Array]:
        """A copy of each task value, solution value and output under its name.

        ``pandas.DataFrame`` and ``tell`` take this. A Choice is its label, and the entries of a
        vector are ``name[0]``, ``name[1]`` and so on. A problem that names no objective has the
        column ``fitness``. A name that is used twice gets ``task_`` or ``solution_``.
        """
        results: dict[str, Array] = {}
        for name, values in self.outputs.items():
            entries = {f"{name}[{i}]": v for i, v in enumerate(values.T)} if values.ndim > 1 else {}
            results |= entries or {name: values}
        if not self._spec.is_named:
            results[FITNESS] = self.fitness
        return as_columns(self._boxes, self.tasks, self.solutions, results)

    def _results(self) -> Outcomes:
        return Outcomes(self.fitness, {k: self._view(v) for k, v in self._outputs.items()})

    def _view(self, column: Array) -> Array:
        view = column[: self._count]
        view.flags.writeable = False
        return view


class Record(Evaluations):
    """Evaluations as the toolkit sees them, which alone may add to them."""

    @property
    def results(self) -> Outcomes:
        """The fitness and the outputs."""
        return self._results()

    def reserve(self, total: int) -> None:
        """Make room for so many in all."""
        capacity = len(self._columns[2])
        if total > capacity:

            def grown(old: Array) -> Array:
                new = np.empty((max(total, 2 * capacity), *old.shape[1:]))
                new[: self._count] = old[: self._count]
                return new

            self._columns = [grown(old) for old in self._columns]
            self._outputs = {name: grown(old) for name, old in self._outputs.items()}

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
        """Add checked rows, in own units."""
        rows = slice(self._count, self._count + len(results))
        self.reserve(rows.stop)
        for column, values in zip(self._columns, (tasks, solutions, results.fitness), strict=True):
            column[rows] = values
        for name, values in results.outputs.items():
            if name not in self._outputs:
                self._outputs[name] = np.empty((len(self._columns[2]), *values.shape[1:]))
                self._outputs[name][: rows.start] = np.nan
        for name, column in self._outputs.items():
            column[rows] = results.outputs.get(name, np.nan)
        self._count = rows.stop
