"""Call a fitness in this process, and say why a call failed."""

import math
import time
import traceback
from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import FitnessError, Refusal, Terminated, UsageError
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


def fitness_of(problem: Evaluable, solutions: Array, tasks: Array) -> Array:
    """The fitness of checked rows. The first that fails raises ``FitnessError``."""
    require_function(problem)
    values = np.empty(0)
    for piece, cause in outcomes(problem, solutions, tasks):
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
    problem: Evaluable, solutions: Array, tasks: Array, seconds: float = math.inf
) -> Generator[Outcome, None, None]:
    """Evaluate rows in order, in pieces that end with a failure or after ``seconds``."""
    if problem.vectorized:
        yield from _batch_outcomes(problem, solutions, tasks)
        return
    values: list[float] = []
    deadline = time.monotonic() + seconds
    for solution, task in zip(solutions, tasks, strict=True):
        result, cause = _call(problem, solution, task, 1)
        value = math.nan if cause else result if isinstance(result, float) else result.item()
        if not cause and not math.isfinite(value):
            value, cause = math.nan, _not_finite(value)
        values.append(value)
        if cause or time.monotonic() > deadline:
            yield np.array(values), cause
            values, deadline = [], time.monotonic() + seconds
    if values:
        yield np.array(values), ""


def _batch_outcomes(
    problem: Evaluable, solutions: Array, tasks: Array
) -> Generator[Outcome, None, None]:
    result, cause = _call(problem, solutions, tasks, len(tasks))
    if cause.startswith("raised") and len(tasks) > 1:  # halve it to find the rows at fault
        half = len(tasks) // 2
        yield from _batch_outcomes(problem, solutions[:half], tasks[:half])
        yield from _batch_outcomes(problem, solutions[half:], tasks[half:])
        return
    values = np.full(len(tasks), math.nan) if cause else result
    start = 0
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        yield np.append(values[start:row], math.nan), cause or _not_finite(values[row])
        start = row + 1
    if start < len(values):
        yield values[start:], ""


def _call(problem: Evaluable, solutions: Array, tasks: Array, count: int) -> tuple[Any, str]:
    """Call the user's function: ``count`` numbers and "", or None and what went wrong."""
    function: Any = problem.fitness_function
    try:
        result = function(solutions.copy(), tasks.copy())  # it may modify its arguments
        if isinstance(result, float) and not problem.vectorized:
            return result, ""
        values = np.asarray(result)
    except (Terminated, Refusal):
        raise
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{place.filename}, line {place.lineno}"
        return None, f"raised {type(error).__name__}: {error} ({where})"
    if values.dtype.kind not in "fiub":
        return None, f"returned {result!r:.80}, not a number"
    if values.size != count or values.squeeze().ndim > 1:
        wanted = f"({count},) for {count} tasks" if problem.vectorized else "one number"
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
    return f"returned {'NaN' if math.isnan(value) else 'infinity'}"
