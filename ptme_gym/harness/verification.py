"""What the real runs of a policy or its table gave, task by task."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.outputs import Limit, Outcomes, OutputSpec
from ptme_gym.evaluation.record import Evaluations, Record
from ptme_gym.evaluation.rows import Rows
from ptme_gym.harness.failures import commonest_reasons, reasons_text, without_folders
from ptme_gym.harness.hard_tasks import CORNER, DOUBTED, GIVEN, SPREAD
from ptme_gym.plots.style import plain_number
from ptme_gym.plots.tasks import describe
from ptme_gym.problem.problem import Problem

_KINDS = {CORNER: "at corners", DOUBTED: "most in doubt", SPREAD: "spread out", GIVEN: "of yours"}


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What ``verify`` found. ``print`` gives it in words.

    Attributes:
        subject: "policy" or "table".
        tasks: Shape (n, d_task), in own units.
        solutions: Shape (n, d_x), with nominal parts. NaN where a table has none.
        n_runs: How many runs each task had. The first has the nominal parts.
        kinds: Why each task was chosen: "corner", "doubted", "spread" or "given".
        remarks: For each task, why it was not run, or which of its runs were clipped; or "".
    """

    problem: Problem
    _record: Record
    subject: str
    tasks: Array
    solutions: Array
    n_runs: Array
    kinds: list[str]
    remarks: list[str]

    def __len__(self) -> int:
        return len(self.tasks)

    def __repr__(self) -> str:
        return f"<Verification: {self.feasible.sum():,} of {len(self):,} tasks are feasible>"

    def __str__(self) -> str:
        return " ".join(filter(None, [self._scope(), self._verdict(), *self._gaps()]))

    @property
    def evaluations(self) -> Evaluations:
        """Every run in the order of the tasks, with its id and the solution as it was run."""
        return self._record

    @property
    def feasible(self) -> Array:
        """Shape (n,): whether each task was run, and all of its runs kept every limit."""
        return (self.n_runs > 0) & ~self._any(~self._record.feasible)

    @property
    def feasible_share(self) -> float:
        """The share of these tasks that are feasible. Hard ones make it lower than that of all."""
        return float(self.feasible.mean())

    @property
    def limits(self) -> list[Limit]:
        """Each end of each limited output, or of each entry of a vector."""
        return self.problem.output_spec.describe(self._record.results)

    @property
    def margins(self) -> Array:
        """Shape (n, limits): the room that each task's worst run left, in the output's unit.

        Below 0 breaks the limit. It is NaN if no run gave the output.
        """
        margins = np.full((len(self), len(self.limits)), np.nan)
        np.fmin.at(margins, self._owners, -self._excess)
        return margins + 0.0  # never -0

    def columns(self) -> dict[str, Array]:
        """A row for each task, for ``pandas.DataFrame``.

        The task, the solution and its outputs are named as in ``Evaluations.columns``. Then come
        ``NAME_margin`` for each limited output, which is the least of its ``margins``, and
        ``feasible``, ``runs``, ``kind`` and ``note``. A name of yours keeps its column, and ours
        then begins with ``verify_``.
        """
        columns, margins = self._nominal_columns(), self.margins
        outputs = np.array([limit.output for limit in self.limits])
        ours = {
            f"{name}_margin": np.fmin.reduce(margins[:, outputs == name], axis=1)
            for name in self.problem.output_spec.limits
        }
        ours["feasible"] = self.feasible
        ours["runs"] = self.n_runs.copy()
        ours["kind"] = np.array(self.kinds)
        notes = list(self.remarks)
        for task in np.flatnonzero(~self.feasible).tolist():
            notes[task] = self._why_not(task)
        ours["note"] = np.array(notes)
        for name, values in ours.items():
            while name in columns:
                name = f"verify_{name}"
            columns[name] = values
        return columns

    def _nominal_columns(self) -> dict[str, Array]:
        boxes = self.problem.task_bounds, self.problem.solution_bounds
        results = Outcomes.joined([self._record.results, Outcomes(np.array([np.nan]))])
        firsts = np.where(self.n_runs > 0, np.cumsum(self.n_runs) - self.n_runs, -1)
        is_empty = np.isnan(self.solutions[:, 0])
        nominal = Record(*boxes, self.problem.output_spec)
        solutions = np.where(is_empty[:, None], boxes[1].low, self.solutions)
        nominal.append(self.tasks, solutions, results[firsts])
        columns = nominal.columns()
        for name in list(columns)[len(boxes[0]) :][: len(boxes[1])] if is_empty.any() else ():
            columns[name] = np.where(is_empty, np.array(None), columns[name])
        return columns

    @property
    def _owners(self) -> Array:
        """The task of each run."""
        return np.repeat(np.arange(len(self)), self.n_runs)

    @property
    def _excess(self) -> Array:
        return self.problem.output_spec.constraints(self._record.results)

    def _any(self, runs: Array) -> Array:
        """For each task, whether something holds of one of its runs."""
        return np.bincount(self._owners[runs], minlength=len(self)) > 0

    def _why_not(self, task: int) -> str:
        if not self.n_runs[task]:
            return f"not run: {self.remarks[task]}"
        notes = [self.remarks[task]]
        first = self.n_runs[:task].sum()
        runs = self._record.only(slice(first, first + self.n_runs[task]))
        spec = self.problem.output_spec
        for run in np.flatnonzero(~runs.feasible):
            if not (outcome := runs.reasons[run]):
                broken = np.flatnonzero(spec.constraints(runs.results)[run] > 0)
                others = f" and {len(broken) - 1:,} more" * (len(broken) > 1)
                outcome = f"broke {self.limits[broken[0]]}{others}"
            notes.append(f"run {runs.ids[run]}{self._with_parts(first + run)} {outcome}")
        return "; ".join(filter(None, notes))

    def _with_parts(self, run: int) -> str:
        box, sides = self.problem.solution_bounds, self.problem.tolerances.sides
        return f" with {describe(box, self._record.solutions[run], sides)}" if len(sides) else ""

    def _scope(self) -> str:
        if not (count := int(np.count_nonzero(self.n_runs))):
            return ""
        kinds = Counter(kind for kind, n in zip(self.kinds, self.n_runs, strict=True) if n)
        which = ", ".join(f"{n:,} {_KINDS[kind]}" for kind, n in kinds.items())
        parts = (
            f", in {len(self._record):,} runs with nominal parts and with parts at the ends of "
            "their tolerances"
        )
        parts *= bool(self.problem.tolerances)
        return f"The {self.subject} was checked on {counted(count, 'task')} ({which}){parts}."

    def _verdict(self) -> str:
        spec, excess = self.problem.output_spec, self._excess
        if not (broken := self.margins < 0).any():
            count = int(self.feasible.sum())
            which = (
                "all of them" if count == np.count_nonzero(self.n_runs) else f"{count:,} of them"
            )
            done = f"keeps {all_limits(len(self.limits))}" if spec.limits else "succeeds"
            return f"It {done} on {which}." if count else ""
        index = broken.sum(axis=0).argmax()
        run = int(np.nanargmax(excess[:, index]))
        return (
            f"It breaks a limit on {broken.any(axis=1).sum():,} of them, most often "
            f"{self.limits[index]}: by up to {amount(spec, self.limits[index], excess[run, index])}"
            f", at {describe(self.problem.task_bounds, self._record.tasks[run])}"
            f"{self._with_parts(run)}."
        )

    def _gaps(self) -> list[str]:
        """What could not be checked."""
        texts = []
        if n_failed := self._record.n_failed:
            tasks = counted(int(self._any(np.isnan(self._record.fitness)).sum()), "task")
            reasons = reasons_text([commonest_reasons(self._record)])
            texts.append(f"On {tasks}, {counted(n_failed, 'run')} gave no result. {reasons}")
        remarks = np.array(self.remarks)
        for remark, count in Counter(remarks[self.n_runs == 0]).items():
            example = self.tasks[(remarks == remark).argmax()]
            texts.append(
                f"On {counted(count, 'task')}, such as "
                f"{describe(self.problem.task_bounds, example)}, nothing was run: {remark}."
            )
        if count := int((remarks[self.n_runs > 0] != "").sum()):
            texts.append(
                f"On {counted(count, 'task')} a tolerance reaches beyond what the fitness may be "
                "given, so it was clipped, and only part of it was checked."
            )
        return texts


def store_verification(check: Verification) -> dict[str, Any]:
    """As arrays and JSON values, for a file that can be shared."""
    rows = check._record.rows()
    reasons = np.array([*map(without_folders, rows.results.all_reasons())], object)
    rows = replace(rows, results=replace(rows.results, reasons=reasons))
    names = {one.name for one in fields(check)} - {"problem", "_record"}
    return {
        "runs": rows.stored(),
        "by_task": {name: getattr(check, name) for name in sorted(names)},
    }


def restore_verification(problem: Problem, stored: dict[str, Any] | None) -> Verification | None:
    """The inverse of ``store_verification``, if there was one."""
    if not stored:
        return None
    record = Record(problem.task_bounds, problem.solution_bounds, problem.output_spec)
    record.extend(Rows.restored(stored["runs"]))
    return Verification(problem, record, **stored["by_task"])


def counted(count: int, thing: str) -> str:
    """Such as "1 task" and "2,000 tasks"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def all_limits(count: int) -> str:
    """So many limits, after "keeps"."""
    return {1: "the limit", 2: "both limits"}.get(count, f"all {count:,} limits")


def amount(spec: OutputSpec, limit: Limit, value: float, digits: int = 3) -> str:
    """A value of a limited output, with its unit."""
    return f"{plain_number(value, digits)} {spec.units.get(limit.output, '')}".rstrip()
