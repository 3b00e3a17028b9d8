"""Call a fitness in this process, and say why a call failed."""

import math
import time
import traceback
from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np

from ptme_gym.core.checks import REAL_KINDS, Array, plain_numbers
from ptme_gym.core.errors import FitnessError, Refusal, Terminated, UsageError
from ptme_gym.evaluation.noise import Seeds, evaluation_seeds, under_way
from ptme_gym.spaces.bounds import Bounds

#: The fitness of some rows, and why the last of them failed ("" if it did not).
Outcome = tuple[Array, str]


class Evaluable(Protocol):
    """All that evaluation knows of a problem."""

    name: str
    fitness_function: Callable[[Array, Array], Any] | None
    vectorized: bool
    deals_tasks: bool
    solution_bounds: Bounds
    task_bounds: Bounds


def fitness_of(problem: Evaluable, solutions: Array, tasks: Array, seeds: Any = None) -> Array:
    """The fitness of checked rows. The first that fails raises ``FitnessError``.

    ``seeds[row]`` is each row's ``evaluation_seed``. Without them, a call from inside another
    evaluation continues its seeds, and any other gets random ones.
    """
    require_function(problem)
    if seeds is None and under_way.seeds is not None:
        own = evaluation_seeds()
        seeds = own if len(own) == len(tasks) else Seeds(own[0])
    values = np.empty(0)
    for piece, cause in outcomes(problem, solutions, tasks, seeds):
        values = np.append(values, piece)
        if cause:
            raise failure(problem, cause, solutions[len(values) - 1], tasks[len(values) - 1])
    return values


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
            values, cause = call.one_by_one(solutions, tasks, done, time.monotonic() + seconds)
        done += len(values)
        yield np.array(values), cause


def _batch_outcomes(
    call: "_Caller", solutions: Array, tasks: Array, first: int
) -> Generator[Outcome, None, None]:
    with call:
        under_way.row, under_way.count = first, len(tasks)
        result, cause = call(solutions, tasks, len(tasks))
    if cause.startswith("raised") and len(tasks) > 1:  # halve it to find the rows at fault
        half = len(tasks) // 2
        yield from _batch_outcomes(call, solutions[:half], tasks[:half], first)
        yield from _batch_outcomes(call, solutions[half:], tasks[half:], first + half)
        return
    values = np.full(len(tasks), math.nan) if cause else result
    start = 0
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        yield np.append(values[start:row], math.nan), cause or _not_finite(values[row])
        start = row + 1
    if start < len(values):
        yield values[start:], ""


class _Caller:
    """Calls the user's function. As a context, it makes its seeds those that are under way."""

    def __init__(self, problem: Evaluable, seeds: Any, prepare: Callable[[], None] | None) -> None:
        self._function: Any = problem.fitness_function
        self._vectorized, self._seeds, self._prepare = problem.vectorized, seeds, prepare

    def __enter__(self) -> None:
        self._outer = under_way.seeds, under_way.row, under_way.count
        under_way.seeds, under_way.count = self._seeds, 1

    def __exit__(self, *exception: object) -> None:
        under_way.seeds, under_way.row, under_way.count = self._outer

    def one_by_one(
        self, solutions: Array, tasks: Array, first: int, deadline: float
    ) -> tuple[list[float], str]:
        """The fitness of the rows from ``first`` to a failure, the deadline or the end."""
        values, cause = [], ""
        for row in range(first, len(tasks)):
            under_way.row = row
            result, cause = self(solutions[row], tasks[row], 1)
            value = math.nan if cause else result if isinstance(result, float) else result.item()
            if not cause and not math.isfinite(value):
                value, cause = math.nan, _not_finite(value)
            values.append(value)
            if cause or time.monotonic() > deadline:
                break
        return values, cause

    def __call__(self, solutions: Array, tasks: Array, count: int) -> tuple[Any, str]:
        """``count`` numbers and "", or None and what went wrong."""
        if self._prepare:
            self._prepare()
        try:
            result = self._function(solutions.copy(), tasks.copy())  # it may modify its arguments
        except (Terminated, Refusal):
            raise
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{place.filename}, line {place.lineno}"
            return None, f"raised {type(error).__name__}: {error} ({where})"
        if isinstance(result, float) and not self._vectorized:
            return result, ""
        try:
            values = plain_numbers(result)
        except Exception:  # such as a reward together with its info
            values = np.array(None)
        if values.dtype.kind not in REAL_KINDS:
            return None, f"returned {result!r:.80}, not a number"
        if values.size != count or values.squeeze().ndim > 1:
            wanted = f"({count},) for {count} tasks" if self._vectorized else "one number"
            return None, f"returned shape {values.shape}, not {wanted}"
        return values.astype(np.float64).ravel(), ""


def failure(problem: Evaluable, cause: str, solution: Array, task: Array) -> FitnessError:
    """The error for a failed evaluation."""
    return FitnessError(
        f"The fitness of {problem.name} {cause}.\n"
        f"  task: {problem.task_bounds.describe(task)}\n"
        f"  solution: {problem.solution_bounds.describe(solution)}\n"
        'Earlier evaluations are kept. Mend the fitness, or pass on_error="skip" '
        "(--on-error skip) to count such evaluations as failed and go on.",
        task.copy(),
        solution.copy(),
    )


def _not_finite(value: float) -> str:
    return f"returned {'NaN or a masked value' if math.isnan(value) else 'infinity'}"
