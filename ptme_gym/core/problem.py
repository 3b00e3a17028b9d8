"""A parametric-task problem: a fitness over a box of solutions and a box of tasks."""

import math
import time
import traceback
from collections.abc import Callable, Generator, Mapping
from types import MethodType
from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import (
    MAX_SOLUTION_DIM,
    MAX_TASK_DIM,
    Array,
    as_floats,
    check_bool,
    check_int,
)
from ptme_gym.core.errors import FitnessError, Refusal, Terminated, UsageError, unknown_name
from ptme_gym.core.spaces import Bounds, BoundsLike, Spaces

FitnessBounds = tuple[float, float] | Callable[[Array], tuple[Array, Array]]
#: The fitness of some rows, and why the last of them failed ("" if it did not).
Outcome = tuple[Array, str]


class Problem:
    """A fitness ``f(solution, task)`` over two boxes, all in the problem's own units.

    Args:
        fitness: Takes a solution and a task as 1-D arrays and returns a number. ``None`` if you
            run the evaluations yourself, through ``ask`` and ``tell``.
        solution_bounds: ``{name: (low, high)}``, or a list of ``(low, high)``.
        task_bounds: The same for the task.
        vectorized: ``fitness`` takes (n, d) batches and returns n numbers.
        minimize: Lower fitness is better. The Gymnasium reward is then minus the fitness.
        fitness_bounds: The fitness values ``(worst, best)`` that score 0 and 1, or a function from
            a batch of tasks to two such arrays. By default a fixed random sample sets them.
        name: What reports call the problem. By default, the function's name.
        units: ``{name: unit}``, for axis labels.
        n_test_tasks: How many tasks the inference score averages over.
        n_policy_tests: How often a logged run tests its policy, the final test included.
            By default 5 if ``vectorized``, else 3.
    """

    #: False if the problem deals its own tasks, through ``_deal``.
    _takes_tasks = True

    def __init__(
        self,
        fitness: Callable[[Array, Array], Any] | None,
        solution_bounds: BoundsLike | Bounds,
        task_bounds: BoundsLike | Bounds,
        *,
        vectorized: bool = False,
        minimize: bool = False,
        fitness_bounds: FitnessBounds | None = None,
        name: str | None = None,
        units: Mapping[str, str] | None = None,
        n_test_tasks: int = 10_000,
        n_policy_tests: int | None = None,
    ) -> None:
        if fitness is not None and not callable(fitness):
            raise UsageError(f"fitness must be a function of (solution, task), got {fitness!r}.")
        self.solution_bounds = Bounds("solution", solution_bounds, units)
        self.task_bounds = Bounds("task", task_bounds, units)
        check_int("The number of task dimensions", len(self.task_bounds), 1, MAX_TASK_DIM)
        check_int(
            "The number of solution dimensions", len(self.solution_bounds), 1, MAX_SOLUTION_DIM
        )
        names = self.task_bounds.names + self.solution_bounds.names
        for key in set(units or ()) - set(names):
            raise unknown_name("name in units", key, names)
        self.vectorized = check_bool("vectorized", vectorized)
        self.minimize = check_bool("minimize", minimize)
        self.fitness_bounds = self._check_fitness_bounds(fitness_bounds)
        self.name = str(name or getattr(fitness, "__name__", "problem").strip("<>"))
        self._is_named = bool(name)
        self.n_test_tasks = check_int("n_test_tasks", n_test_tasks, 1, 10_000_000)
        if n_policy_tests is None:
            n_policy_tests = 5 if vectorized else 3
        self.n_policy_tests = check_int("n_policy_tests", n_policy_tests)
        self._function = fitness
        self._spaces = Spaces.normalized(self.task_bounds, self.solution_bounds)
        #: What scoring has measured to stand in for missing ``fitness_bounds``.
        self._sampled_bounds: FitnessBounds | None = None

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name}: {len(self.task_bounds)} task and "
            f"{len(self.solution_bounds)} solution dimensions>"
        )

    def __copy__(self) -> Self:
        """A shallow copy. If the fitness is one of this problem's methods, it is rebound."""
        twin = object.__new__(type(self))
        state: Any = self.__getstate__()
        vars(twin).update(state)
        if isinstance(self._function, MethodType) and self._function.__self__ is self:
            twin._function = MethodType(self._function.__func__, twin)
        return twin

    def fitness(self, solutions: Any, tasks: Any) -> Any:
        """The fitness of each solution on its task: (n, d_x), (n, d_task) -> (n,).

        One solution and one task give one number. Solutions outside their bounds are clipped.
        """
        solutions, one_solution = self.solution_bounds.rows(solutions, clip=True)
        tasks, one_task = self.task_bounds.rows(tasks)
        if len(solutions) != len(tasks):
            raise UsageError(
                f"Got {len(solutions)} solutions and {len(tasks)} tasks: give one of each per row."
            )
        values = self._evaluate(solutions, tasks)
        return float(values[0]) if one_solution and one_task else values

    def picture(self, solution: Array | None, task: Array) -> Array:
        """An RGB image of where a solution ends, or of the task alone. Subclasses may draw one."""
        raise UsageError(f"{self.name} cannot be drawn: subclass Problem and define picture().")

    def frames(self, solution: Array | None, task: Array) -> list[Array]:
        """A short film of a solution on a task. By default, the one picture."""
        return [self.picture(solution, task)]

    def close(self) -> None:
        """Release what the fitness holds, such as a simulator."""

    @property
    def _sign(self) -> float:
        """The factor that turns fitness into reward, where higher is better."""
        return -1.0 if self.minimize else 1.0

    def _deal(self, seed: int) -> Array:
        """Begin an episode on a task of the problem's choosing; evaluate it next."""
        raise NotImplementedError

    def _bounds_from_sample(self, solutions: Array, tasks: Array, fitness: Array) -> FitnessBounds:
        """The worst and best fitness of a random sample; 1 apart if it is flat."""
        rewards = self._sign * fitness[np.isfinite(fitness)]
        worst, best = (rewards.min(), rewards.max()) if len(rewards) else (0.0, 0.0)
        best = best if best > worst else worst + max(1.0, abs(worst))
        return float(self._sign * worst), float(self._sign * best)

    def _evaluate(self, solutions: Array, tasks: Array) -> Array:
        """The fitness of checked rows. The first that fails raises ``FitnessError``."""
        self._require_function()
        values = np.empty(0)
        for piece, cause in self._outcomes(solutions, tasks):
            values = np.append(values, piece)
            if cause:
                raise self._failure(cause, solutions[len(values) - 1], tasks[len(values) - 1])
        return values

    def _require_function(self) -> None:
        if self._function is None:
            raise UsageError(
                f"{self.name} has no fitness function here. Use ask() and tell(), or give it one: "
                "Problem(fitness, ...) or load_agent(path, env)."
            )

    def _outcomes(
        self, solutions: Array, tasks: Array, seconds: float = math.inf
    ) -> Generator[Outcome, None, None]:
        """Evaluate rows in order, in pieces that end with a failure or after ``seconds``."""
        if self.vectorized:
            yield from self._batch_outcomes(solutions, tasks)
            return
        values: list[float] = []
        deadline = time.monotonic() + seconds
        for solution, task in zip(solutions, tasks, strict=True):
            result, cause = self._call(solution, task, 1)
            value = math.nan if cause else result if isinstance(result, float) else result.item()
            if not cause and not math.isfinite(value):
                value, cause = math.nan, _not_finite(value)
            values.append(value)
            if cause or time.monotonic() > deadline:
                yield np.array(values), cause
                values, deadline = [], time.monotonic() + seconds
        if values:
            yield np.array(values), ""

    def _batch_outcomes(self, solutions: Array, tasks: Array) -> Generator[Outcome, None, None]:
        result, cause = self._call(solutions, tasks, len(tasks))
        if cause.startswith("raised") and len(tasks) > 1:  # halve it to find the rows at fault
            half = len(tasks) // 2
            yield from self._batch_outcomes(solutions[:half], tasks[:half])
            yield from self._batch_outcomes(solutions[half:], tasks[half:])
            return
        values = np.full(len(tasks), math.nan) if cause else result
        start = 0
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            yield np.append(values[start:row], math.nan), cause or _not_finite(values[row])
            start = row + 1
        if start < len(values):
            yield values[start:], ""

    def _call(self, solutions: Array, tasks: Array, count: int) -> tuple[Any, str]:
        """Call the user's function: ``count`` numbers and "", or None and what went wrong."""
        function: Any = self._function
        try:
            result = function(solutions.copy(), tasks.copy())  # it may modify its arguments
            if isinstance(result, float) and not self.vectorized:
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
            wanted = f"({count},) for {count} tasks" if self.vectorized else "one number"
            return None, f"returned shape {values.shape}, not {wanted}"
        return values.astype(np.float64).ravel(), ""

    def _failure(self, cause: str, solution: Array, task: Array) -> FitnessError:
        return FitnessError(
            f"The fitness of {self.name} {cause}.\n"
            f"  task: {self.task_bounds.describe(task)}\n"
            f"  solution: {self.solution_bounds.describe(solution)}\n"
            'Earlier evaluations are kept. Mend the fitness, or pass on_error="skip" '
            "(--on-error skip) to count such evaluations as failed and go on.",
            task.copy(),
            solution.copy(),
        )

    def _check_fitness_bounds(self, bounds: FitnessBounds | None) -> FitnessBounds | None:
        if bounds is None or callable(bounds):
            return bounds
        pair = as_floats("fitness_bounds", bounds)
        if pair.shape != (2,) or not 0 < self._sign * (pair[1] - pair[0]) < math.inf:
            order = "worst > best, since it is minimised" if self.minimize else "worst < best"
            raise UsageError(f"fitness_bounds must be (worst, best) with {order}; got {bounds!r}.")
        return float(pair[0]), float(pair[1])


def _not_finite(value: float) -> str:
    return f"returned {'NaN' if math.isnan(value) else 'infinity'}"
