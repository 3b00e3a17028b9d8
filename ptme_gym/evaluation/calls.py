"""Call a fitness in this process, and say why a call failed."""

import math
import time
import traceback
from collections.abc import Callable, Generator, Mapping
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, plain_numbers
from ptme_gym.core.errors import FitnessError, OutputError, Refusal, Terminated, UsageError
from ptme_gym.evaluation.noise import Seeds, evaluation_seeds, under_way
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.spaces.bounds import Bounds

#: The results of some rows, and why the last of them failed ("" if it did not).
Outcome = tuple[Outcomes, str]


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
    pieces, last = [], -1
    for piece, cause in outcomes(problem, solutions, tasks, seeds):
        pieces.append(piece)
        last += len(piece)
        if cause:
            raise failure(problem, cause, solutions[last], tasks[last])
    return pieces[0] if len(pieces) == 1 else Outcomes.joined(pieces)


def require_function(problem: Evaluable) -> None:
    """Refuse a problem that has no fitness to call."""
    if problem.fitness_function is None:
        raise UsageError(
            f"{problem.name} has no fitness function here. Use ask() and tell(), or give it one: "
            "Problem(fitness, ...) or load_agent(path, env)."
        )


def outcomes(
    problem: Evaluable,
    solutions: Array,
    tasks: Array,
    seeds: Any,
    prepare: Callable[[], None] | None = None,
    seconds: float = math.inf,
) -> Generator[Outcome, None, None]:
    """Evaluate rows in order, in pieces that end with a failure or after ``seconds``.

    ``prepare`` is called before each call of the fitness.
    """
    call = _Caller(problem, seeds, prepare)
    if problem.vectorized:
        yield from _batch_outcomes(call, solutions, tasks, 0)
        return
    done = 0
    while done < len(tasks):
        with call:
            rows, cause = call.one_by_one(solutions, tasks, done, time.monotonic() + seconds)
        done += len(rows)
        *others, last = _pieces(rows)
        yield from ((piece, "") for piece in others)
        yield last, cause


def _pieces(rows: list[Any]) -> Generator[Outcomes, None, None]:
    """Join neighbours that have the same outputs, so an odd one cannot spoil those before it."""
    if not any(type(row) is Outcomes for row in rows):
        yield Outcomes(np.array(rows))
        return
    results = (row if type(row) is Outcomes else Outcomes(np.array([row])) for row in rows)
    for _, alike in groupby(results, lambda row: row.shapes):
        yield Outcomes.joined(list(alike))


def _batch_outcomes(
    call: "_Caller", solutions: Array, tasks: Array, first: int
) -> Generator[Outcome, None, None]:
    with call:
        under_way.row, under_way.count = first, len(tasks)
        results, cause = call(solutions, tasks, len(tasks))
    if cause.startswith("raised") and len(tasks) > 1:  # halve it to find the rows at fault
        half = len(tasks) // 2
        yield from _batch_outcomes(call, solutions[:half], tasks[:half], first)
        yield from _batch_outcomes(call, solutions[half:], tasks[half:], first + half)
        return
    results, start = Outcomes.failed(len(tasks)) if cause else results, 0
    for row in np.flatnonzero(~np.isfinite(results.fitness)).tolist():
        why = cause or call.not_finite(results[row : row + 1])
        results.fitness[row] = math.nan
        yield results[start : row + 1], why
        start = row + 1
    if start < len(results):
        yield results[start:] if start else results, ""


class _Caller:
    """Calls the user's function. As a context, it makes its seeds those that are under way."""

    def __init__(self, problem: Evaluable, seeds: Any, prepare: Callable[[], None] | None) -> None:
        self._function: Any = problem.fitness_function
        self._problem, self._spec = problem, problem.output_spec
        self._seeds, self._prepare = seeds, prepare
        self._takes_floats = not (problem.vectorized or self._spec.is_named)

    def __enter__(self) -> None:
        self._outer = under_way.seeds, under_way.row, under_way.count
        under_way.seeds, under_way.count = self._seeds, 1

    def __exit__(self, *exception: object) -> None:
        under_way.seeds, under_way.row, under_way.count = self._outer

    def one_by_one(
        self, solutions: Array, tasks: Array, first: int, deadline: float
    ) -> tuple[list[float | Outcomes], str]:
        """The result of each row from ``first`` to a failure, the deadline or the end."""
        rows, cause = [], ""
        for row in range(first, len(tasks)):
            under_way.row = row
            result, cause = self(solutions[row], tasks[row], None)
            if type(result) is Outcomes and not math.isfinite(result.fitness[0]):
                cause = self.not_finite(result)
                result.fitness[0] = math.nan
            rows.append(result)
            if cause or time.monotonic() > deadline:
                break
        return rows, cause

    def __call__(self, solutions: Array, tasks: Array, count: int | None) -> tuple[Any, str]:
        """The ``Outcomes`` and "", or NaN and what went wrong. A lone finite float stays one."""
        if self._prepare:
            self._prepare()
        problem = self._problem
        arguments: Any = solutions.copy(), tasks.copy()  # the fitness may modify them
        if problem.takes_names:
            arguments = problem.solution_bounds.named(solutions), problem.task_bounds.named(tasks)
        try:
            result = self._function(*arguments)
        except (Terminated, Refusal):
            raise
        except (Exception, SystemExit) as error:
            return math.nan, raised(error)
        if self._takes_floats and isinstance(result, float) and math.isfinite(result):
            return result, ""
        if (outputs := self._outputs_in(result)) is None:
            return self._numbers(result, count)
        try:
            return self._spec.read(outputs, count), ""
        except UsageError as error:
            return math.nan, Unusable(f"returned outputs that cannot be used. {error}")

    def not_finite(self, row: Outcomes) -> str:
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


def raised(error: BaseException) -> str:
    """An error in the user's code as the cause of a failure."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"raised {type(error).__name__}: {error} ({place.filename}, line {place.lineno})"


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
