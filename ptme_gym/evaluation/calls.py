"""Call a fitness in this process, and say why a call failed."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, plain_numbers
from ptme_gym.core.errors import FitnessError, OutputError, Refusal, Terminated, UsageError
from ptme_gym.evaluation.ids import NO_ID
from ptme_gym.evaluation.noise import Seeds, evaluation_seeds, under_way
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.spaces.bounds import Bounds

# An error's text may be a solver's whole log, of which the end says most.
_MAX_ERROR_LENGTH = 2_000
# What cloudpickle names as the file of any code that it has sent to a worker.
_SENT_CODE = "<dynamic-code>"


class Unusable(str):
    """The cause of a failure that would recur in every evaluation, and so is never skipped."""


class Evaluable(Protocol):
    """All that evaluation knows of a problem."""

    name: str
    fitness_function: Callable[[Any, Any], Any] | None
    vectorized: bool
    takes_names: bool
    deals_tasks: bool
    solution_bounds: Bounds
    task_bounds: Bounds
    output_spec: OutputSpec


def results_of(problem: Evaluable, solutions: Array, tasks: Array, seeds: Any = None) -> Outcomes:
    """The results of checked rows. The first that fails raises ``FitnessError``.

    ``seeds[row]`` is each row's ``evaluation_seed``. Without them, a call from inside another
    evaluation continues its seeds, and any other gets random ones.
    """
    require_function(problem)
    if seeds is None and under_way.seeds is not None:
        own = evaluation_seeds()
        seeds = own if len(own) == len(tasks) else Seeds(own[0])
    caller = Caller(problem, seeds, is_nested=under_way.id is not None)
    caller.run(solutions, tasks)
    pieces = caller.pieces
    results = pieces[0] if len(pieces) == 1 else Outcomes.joined(pieces)
    if results.reasons is not None:
        row = int(np.isnan(results.fitness).argmax())
        raise failure(problem, results.reasons[row], solutions[row], tasks[row])
    return results


def require_function(problem: Evaluable) -> None:
    """Refuse a problem that has no fitness to call."""
    if problem.fitness_function is None:
        raise UsageError(
            f"{problem.name} has no fitness function here. Use ask() and tell(), or give it one: "
            "Problem(fitness, ...) or load_agent(path, env)."
        )


class Caller:
    """Calls the user's function on some rows, in order.

    Args:
        seeds: Each row's ``evaluation_seed``.
        prepare: Is called before each call of the fitness.
        first_id: The id of the first call. Any other gets one if its fitness asks for it.
        is_nested: Whether the calls are part of another evaluation, and so share its id.

    Attributes:
        pieces: The results so far, even after an interrupt. Only one with a failure has reasons.
    """

    def __init__(
        self,
        problem: Evaluable,
        seeds: Any,
        prepare: Callable[[], None] | None = None,
        first_id: int = NO_ID,
        is_nested: bool = False,
    ) -> None:
        self._problem = problem
        self._spec = problem.output_spec
        self._seeds = seeds
        self._prepare = prepare
        self._next_id = first_id
        self._is_nested = is_nested
        self.pieces: list[Outcomes] = []

    def run(
        self, solutions: Array, tasks: Array, seconds: float = math.inf, *, skips: bool = False
    ) -> None:
        """Evaluate rows to their end, for so many seconds, or to a failure unless it ``skips``."""
        outer = under_way.seeds, under_way.row, under_way.count
        outer_id = under_way.id
        under_way.seeds = self._seeds
        try:
            if self._problem.vectorized:
                self._as_batch(solutions, tasks, 0, skips)
            else:
                self._one_by_one(solutions, tasks, time.monotonic() + seconds, skips)
        finally:
            under_way.seeds, under_way.row, under_way.count = outer
            if not self._is_nested:
                under_way.id = outer_id

    def _one_by_one(self, solutions: Array, tasks: Array, deadline: float, skips: bool) -> None:
        under_way.count = 1
        rows: list[float | Outcomes] = []
        try:
            for row in range(len(tasks)):
                under_way.row = row
                result, cause = self._call(solutions[row], tasks[row], None)
                if cause or under_way.id or type(result) is Outcomes:
                    result = self._explained(result, cause, 1)
                    cause = "" if result.reasons is None else result.reasons[0]
                rows.append(result)
                if (cause and not is_skipped(cause, skips)) or time.monotonic() > deadline:
                    break
        finally:
            self.pieces += _joined(rows)

    def _as_batch(self, solutions: Array, tasks: Array, first: int, skips: bool) -> bool:
        """Return whether to go on."""
        under_way.row = first
        under_way.count = count = len(tasks)
        results, cause = self._call(solutions, tasks, count)
        if cause.startswith("raised") and count > 1:  # halve it to find the rows at fault
            half = count // 2
            goes_on = self._as_batch(solutions[:half], tasks[:half], first, skips)
            return goes_on and self._as_batch(solutions[half:], tasks[half:], first + half, skips)
        self.pieces.append(self._explained(results, cause, count))
        return skips or self.pieces[-1].reasons is None

    def _explained(self, result: Any, cause: str, count: int) -> Outcomes:
        """What the latest call gave, with its id and the reasons of its failures."""
        if cause:
            return Outcomes.failed(count, cause, under_way.id or NO_ID)
        results = result if type(result) is Outcomes else Outcomes(np.array([result]))
        fitness = results.fitness
        if not (math.isfinite(fitness[0]) if count == 1 else np.isfinite(fitness).all()):
            reasons = results.all_reasons()
            for row in np.flatnonzero(~np.isfinite(fitness)).tolist():
                reasons[row] = self._not_finite(results[row : row + 1])
                fitness[row] = math.nan
            results = replace(results, reasons=reasons)
        if under_way.id:
            results = replace(results, ids=results.all_ids())
            results.all_ids()[0] = under_way.id
        return results

    def _call(self, solutions: Array, tasks: Array, count: int | None) -> tuple[Any, str]:
        """The ``Outcomes`` and "", or NaN and what went wrong. A lone finite float stays one."""
        if not self._is_nested:
            under_way.id = self._next_id
            self._next_id = NO_ID
        if self._prepare:
            self._prepare()
        problem: Any = self._problem
        arguments: Any = solutions.copy(), tasks.copy()  # the fitness may modify them
        if problem.takes_names:
            arguments = problem.solution_bounds.named(solutions), problem.task_bounds.named(tasks)
        try:
            result = problem.fitness_function(*arguments)
        except (Terminated, Refusal):
            raise
        except (Exception, SystemExit) as error:
            return math.nan, raised(error)
        if not self._spec.is_named:
            if count is None and isinstance(result, float) and math.isfinite(result):
                return result, ""
            if type(result) is np.ndarray and result.shape == (count,) and result.dtype == float:
                return Outcomes(result.copy()), ""
        if (outputs := self._outputs_in(result)) is None:
            return self._numbers(result, count)
        try:
            return self._spec.read(outputs, count), ""
        except UsageError as error:
            return math.nan, Unusable(f"returned outputs that cannot be used. {error}")

    def _not_finite(self, row: Outcomes) -> str:
        """Why one evaluation that returned numbers counts as failed."""
        named = {f" as {name}": row.output(name) for name in self._spec.used}
        values = named if self._spec.is_named else {"": row.fitness}
        where, value = next(entry for entry in values.items() if not np.isfinite(entry[1]).all())
        return f"returned {'NaN or a masked value' if np.isnan(value).any() else 'infinity'}{where}"

    def _outputs_in(self, result: Any) -> Mapping[Any, Any] | None:
        """A dict's entries; for named outputs, also a named tuple's, a series' or a table's."""
        if isinstance(result, Mapping):
            return result
        if self._spec.is_named and hasattr(result, "_asdict"):
            return result._asdict()
        return dict(result.items()) if self._spec.is_named and hasattr(result, "items") else None

    def _numbers(self, result: Any, count: int | None) -> tuple[Any, str]:
        try:
            values = plain_numbers(result)
        except Exception:  # such as a reward together with its info
            values = np.array(None)
        is_real = values.dtype.kind in REAL_KINDS
        if (
            self._spec.is_named
            and result is not None
            and (not is_real or np.isfinite(values).any())
        ):
            wanted = ", ".join(f"{name!r}: ..." for name in self._spec.used)
            return math.nan, Unusable(f"returned {result!r:.80}. Return a dict: {{{wanted}}}.")
        if not is_real:
            return math.nan, f"returned {result!r:.80}, not a number"
        if values.size != (count or 1) or values.squeeze().ndim > 1:
            wanted = "one number" if count is None else f"({count},) for {count} tasks"
            return math.nan, f"returned shape {values.shape}, not {wanted}"
        return Outcomes(values.astype(np.float64).ravel()), ""


def _joined(rows: list[Any]) -> list[Outcomes]:
    """Join neighbours that have the same outputs, so an odd one cannot spoil those before it."""
    if Outcomes not in map(type, rows):
        return [Outcomes(np.array(rows))] if rows else []
    if len(rows) == 1:
        return rows
    results = (row if type(row) is Outcomes else Outcomes(np.array([row])) for row in rows)
    return [Outcomes.joined(list(alike)) for _, alike in groupby(results, lambda row: row.shapes)]


def is_skipped(cause: str, skips: bool) -> bool:
    """Whether a run goes on after a failure, given that it ``skips`` the ordinary ones."""
    return skips and not isinstance(cause, Unusable)


def raised(error: BaseException) -> str:
    """An error in the user's code as the cause of a failure."""
    text = str(error)[-_MAX_ERROR_LENGTH:]
    return f"raised {type(error).__name__}: {text} ({place_of(error)})"


def place_of(error: BaseException) -> str:
    """The file and the line at which an error was raised."""
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    if (file := frame.f_code.co_filename) == _SENT_CODE:
        file = frame.f_globals.get("__file__", frame.f_code.co_name)
    return f"{file}, line {line}"


def failure(problem: Evaluable, cause: str, solution: Array, task: Array) -> FitnessError:
    """The error for a failed evaluation."""
    error, end, mend = OutputError, "", ""
    if not isinstance(cause, Unusable):
        error, end = FitnessError, "."  # type: ignore[assignment]
        mend = (
            ' Mend the fitness, or pass on_error="skip" (--on-error skip) to count such '
            "evaluations as failed and go on."
        )
    return error(
        f"The fitness of {problem.name} {cause}{end}\n"
        f"  task: {problem.task_bounds.describe(task)}\n"
        f"  solution: {problem.solution_bounds.describe(solution)}\n"
        f"Earlier evaluations are kept.{mend}",
        task.copy(),
        solution.copy(),
    )
