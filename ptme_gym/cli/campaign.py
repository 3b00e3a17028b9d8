"""``ptme ask`` and ``ptme tell``: evaluations that people run, kept in an agent file."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ptme_gym.agents.search.agent import SearchAgent, scheduler_of, started_over
from ptme_gym.agents.told import Told
from ptme_gym.cli.retold import Retold, compare, on_record, superseded
from ptme_gym.cli.sheet import Sheet, read_sheet, result_names
from ptme_gym.cli.tables import read_tasks, write_solutions
from ptme_gym.core import console
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.harness import results
from ptme_gym.harness.registry import load_agent
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.codes import listed

# Long enough for a few colleagues' commands, each of which may fit a model.
_WAIT_SECONDS = 600.0


def ask(agent_file: Path, n: int, tasks_csv: Path | None) -> None:
    """Print proposals, once the agent file remembers them."""
    with _opened(agent_file) as agent:
        problem = agent.problem
        n_open = len(scheduler_of(agent).pending)
        given = None if tasks_csv is None else read_tasks(tasks_csv, problem.task_bounds)
        if given is not None and len(given) > 1 and n not in (1, len(given)):
            raise UsageError(
                f"Each of the {len(given):,} tasks in {tasks_csv} gets one proposal. Leave out "
                "--n, and repeat a task's row for more."
            )
        tasks, solutions = agent.ask(n, tasks=given)
        agent._write(agent_file.resolve())
    empty = result_names(problem, agent._record.results)
    write_solutions(sys.stdout, problem, tasks, solutions, empty)
    if n_open:
        console.say(f"Earlier proposals that have no result yet: {n_open:,}.", stderr=True)


def tell(agent_file: Path, path: Path, *, correct: bool, replicates: bool) -> None:
    """Add the results of a file that the agent does not have yet, and say what was done."""
    if correct and replicates:
        raise UsageError("A changed result is a correction or a replicate: give only one flag.")
    with _opened(agent_file) as agent:
        problem = agent.problem
        sheet = read_sheet(path, problem, nan_fails=agent._options.on_error == "skip")
        agent._record.check(sheet.told.results, len(agent._record))
        earlier = on_record(problem, agent._record)
        retold = compare(problem, sheet, earlier, scheduler_of(agent).pending)
        replaced = np.full(len(sheet.numbers), -1)
        if correct:
            replaced = _corrected(sheet, earlier, retold)
        else:
            _question_changes(path, sheet, earlier, retold, replicates)
        is_new = sheet.is_measured & (retold.same < 0) & (replaced < 0)
        is_filled_in = retold.has_more & (replaced < 0)
        is_changed = is_filled_in | (replaced >= 0)
        if is_changed.any():
            fuller = _filled_in(problem, earlier, sheet.told.results, retold)
            agent = started_over(agent, _amended(fuller, sheet, replaced, retold.same))
        if is_new.any():
            scheduler_of(agent).tell(sheet.told.only(is_new))
        if is_new.any() or is_changed.any():
            try:
                if agent.evaluations.n_failed < len(agent.evaluations):
                    agent._current_policy()  # noqa: SLF001  (it warns of suspect results)
            finally:  # the results are kept, whatever befalls the policy's fit
                agent._write(agent_file.resolve())
    for row in np.flatnonzero(replaced >= 0).tolist():
        console.say(f"Corrected {_change(sheet, earlier, row, replaced[row])}.")
    counts = {
        "failed": is_new & sheet.has_failed,
        "incomplete": is_new & ~sheet.has_failed & np.isnan(sheet.told.results.fitness),
        "filled in": is_filled_in,
        "told before": (retold.same >= 0) & ~is_changed,
        "not measured yet": ~sheet.is_measured,
    }
    more = "".join(f", {what}: {rows.sum():,}" for what, rows in counts.items() if rows.any())
    console.say(
        f"New results: {is_new.sum():,}{more}. Evaluations in all: {len(agent.evaluations):,}."
    )


@contextmanager
def _opened(path: Path) -> Iterator[SearchAgent]:
    """The agent in a file, which nobody else changes meanwhile."""
    with ExitStack() as stack:
        if (real := path.resolve()).is_file():
            in_run = (real.parent / results.RUN).exists()  # whose writer locks the folder
            for name in [".lock"] * in_run + [f".{real.name}.lock"]:
                stack.enter_context(exclusive(real.with_name(name), path, wait=_WAIT_SECONDS))
        agent = load_agent(path)
        if not isinstance(agent, SearchAgent):
            raise UsageError(
                f"{path} holds {agent.name}, which runs its own evaluations. For ask and tell, "
                "make another agent, such as ptbo."
            )
        yield agent


def _question_changes(
    path: Path, sheet: Sheet, earlier: Told, retold: Retold, replicates: bool
) -> None:
    """Refuse a changed result in a file that was told before, and point out one in any other."""
    if retold.has_less.any():
        warnings.warn(
            f"{path} has an earlier result with fewer digits or outputs in row "
            f"{listed(sheet.numbers[retold.has_less].tolist())}, and the earlier one is kept. "
            "To replace it, tell the file again with --correct.",
            stacklevel=1,
        )
    if replicates or not (rows := np.flatnonzero(retold.other >= 0).tolist()):
        return
    changes = listed([_change(sheet, earlier, row, retold.other[row]) for row in rows], 3)
    if (retold.same >= 0).any():
        raise UsageError(
            f"{path} was told before, and has since changed {changes}. Nothing was told. Add "
            "--correct to replace the earlier results, or --replicates to keep both."
        )
    warnings.warn(
        f"{path} repeats earlier evaluations with other results: {changes}. They count as "
        "replicates. If they are corrections, tell the file again with --correct.",
        stacklevel=1,
    )


def _corrected(sheet: Sheet, earlier: Told, retold: Retold) -> Array:
    """The evaluation that each row replaces, or -1."""
    replaced = np.where(retold.has_less, retold.same, retold.other)
    last = len(earlier.tasks) - 1
    was_just_told = last in retold.same and (retold.same[sheet.is_measured] >= 0).all()
    if was_just_told and not (replaced >= 0).any():  # its corrections were taken for replicates
        return superseded(sheet, earlier, retold.same)
    return replaced


def _filled_in(problem: Problem, earlier: Told, new: Outcomes, retold: Retold) -> Told:
    """The record, with the outputs that it lacked and its copies in a sheet now have."""
    if not retold.has_more.any():
        return earlier
    spec, outputs = problem.output_spec, dict(earlier.results.outputs)
    places = retold.same[retold.has_more]
    for name, given in new[retold.has_more].outputs.items():
        values = outputs[name] = earlier.results.output(name, given.shape[1:]).copy()
        values[places] = np.where(np.isfinite(values[places]), values[places], given)
    results = spec.read(dict.fromkeys(spec.used) | outputs, len(earlier.tasks))
    return earlier._replace(results=results)


def _amended(earlier: Told, sheet: Sheet, replaced: Array, same: Array) -> Told:
    """The record with each correction in the place of what it replaces, and nowhere else."""
    told, count, rows = sheet.told, len(earlier.tasks), np.flatnonzero(replaced >= 0)
    both = Told(
        np.vstack([earlier.tasks, told.tasks]),
        np.vstack([earlier.solutions, told.solutions]),
        Outcomes.joined([earlier.results, told.results]),
        np.vstack([earlier.leeways, told.leeways]),
    )
    order = np.arange(count)
    order[replaced[rows]] = count + rows
    return both.only(order[~np.isin(order, same[rows])])


def _change(sheet: Sheet, earlier: Told, row: int, index: int) -> str:
    """The first thing in which a row differs from an earlier evaluation."""
    old, new = earlier.results[index], sheet.told.results[row]
    outputs = [(f"{k} ", old.outputs.get(k, np.nan * one), one) for k, one in new.outputs.items()]
    # An output that has another value says more than one that has come or gone.
    pairs = sorted(outputs, key=lambda pair: bool(np.isnan(pair[1:]).any()))
    pairs += [("", old.fitness, new.fitness)]
    pairs += [("task and solution ", earlier.rows[index], sheet.told.rows[row])]
    pairs += [(f"{k} ", one, np.nan * one) for k, one in old.outputs.items()]
    name, *values = next((p for p in pairs if not np.array_equal(*p[1:], equal_nan=True)), pairs[0])
    lacking = "nothing" if name else "failed"
    before, after = (lacking if np.isnan(one).all() else one.tolist() for one in values)
    return f"row {sheet.numbers[row]} ({name}from {before} to {after})"
