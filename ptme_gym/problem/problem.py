"""A parametric-task problem: a fitness over a box of solutions and a box of tasks."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from types import MethodType
from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import (
    MAX_SOLUTION_DIM,
    MAX_TASK_DIM,
    MAX_TEST_TASKS,
    Array,
    as_floats,
    check_bool,
    check_int,
)
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.naming import plain
from ptme_gym.evaluation.calls import results_of
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.problem.shared import shared_names
from ptme_gym.problem.start import Start
from ptme_gym.problem.task_sources import for_validation, task_source
from ptme_gym.problem.tolerances import Tolerances
from ptme_gym.spaces.bounds import Bounds, BoundsLike
from ptme_gym.spaces.codes import Side
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.linear import Linear, LinearConstraints
from ptme_gym.tables.labelled import require_aligned

FitnessBounds = tuple[float, float] | Callable[[Array], tuple[Array, Array]]

# The PT-ME paper's number.
_TEST_TASKS = 10_000
# On a plain side this wide, the lowest decade is a thousandth of the search.
_LOG_RATIO = 1e4


class Problem:
    """A fitness ``f(solution, task)`` over two boxes, all in the problem's own units.

    Args:
        fitness: Takes a solution and a task as 1-D arrays and returns a number, or a dict of named
            outputs. ``None`` if you run the evaluations yourself, through ``ask`` and ``tell``.
        solution_bounds: ``{name: (low, high)}``, or a list of ``(low, high)``. A side may be a
            ``Log``, an ``Integer``, ``Levels`` or a ``Choice``, and ``low == high`` fixes it.
            A Gymnasium ``Box`` or a ``scipy.optimize.Bounds`` will do too.
        task_bounds: The same for the task.
        vectorized: ``fitness`` takes (n, d) batches and returns n numbers.
        minimize: Lower fitness is better. The Gymnasium reward is then minus the fitness.
        fitness_bounds: The fitness values ``(worst, best)`` that score 0 and 1, or a function from
            a batch of tasks to two such arrays. By default a fixed random sample sets them.
        name: What reports call the problem. By default, the function's name.
        units: ``{name: unit}``, for axis labels.
        n_test_tasks: How many tasks the inference score averages over; 0 for no tests. By default
            10,000, and fewer in a run whose scalar fitness they would call more than its budget.
        n_policy_tests: How often a logged run tests its policy, the final test included.
            By default 5 if ``vectorized``, else 3.
        start: A known solution to search from, or a function from a batch of tasks to solutions.
        start_spread: The first steps from it, as a share of each side. By default 0.1.
        objective: The output that is the fitness, if ``fitness`` returns a dict.
        constraints: Limits on outputs, as ``{name: (low, high)}`` with None for an open end. A
            limit on a vector holds for each of its entries.
        linear_constraints: ``Linear`` constraints on solution and task values. No evaluation and
            no policy breaks them.
        tasks: The tasks that occur, if not all of the box does: a table, or a function
            ``(rng, n)`` that draws ``n`` of them.
        test_tasks: Like ``tasks``, but for tests only. No row of ``tasks`` is then held out.
        shared: The names of solution values that the policy gives one value for all tasks.
        tolerances: ``{name: 0.5}`` or ``{name: "20%"}``. The policy keeps the ``constraints``
            wherever these solution values lie within plus or minus that.
        named: ``fitness`` takes two dicts by name, in which a Choice is its label, and not arrays.

    Raises:
        UsageError: An argument cannot be used, or the linear constraints leave a task no solution.

    Example:
        >>> def cost(solution, task):
        ...     return (solution[0] - 2 * task[0]) ** 2
        >>> problem = Problem(cost, {"gain": (0, 10)}, {"load": (1, 4)}, minimize=True)
        >>> problem.fitness([5], [2])
        1.0
    """

    #: Whether the problem chooses each task itself, through ``deal_task``.
    deals_tasks = False
    #: ``start`` and ``start_spread``, if either was given.
    head_start: Start | None = None
    #: What gives solutions their meaning besides the bounds, as JSON values and arrays. An agent
    #: file keeps it. A subclass assigns a dict of its own. A ``legend`` in it is lines of text
    #: that go with the exports.
    meaning: Mapping[str, Any] = {}

    def __init__(
        self,
        fitness: Callable[[Any, Any], Any] | None,
        solution_bounds: BoundsLike | Bounds,
        task_bounds: BoundsLike | Bounds,
        *,
        vectorized: bool = False,
        minimize: bool = False,
        fitness_bounds: FitnessBounds | None = None,
        name: str | None = None,
        units: Mapping[str, str] | None = None,
        n_test_tasks: int | None = None,
        n_policy_tests: int | None = None,
        start: Any = None,
        start_spread: float | None = None,
        objective: str | None = None,
        constraints: Mapping[str, Sequence[Any]] | None = None,
        linear_constraints: Sequence[Linear] | None = None,
        tasks: Any = None,
        test_tasks: Any = None,
        shared: Sequence[str] = (),
        tolerances: Mapping[str, float | str] | None = None,
        named: bool = False,
    ) -> None:
        if fitness is not None and not callable(fitness):
            raise UsageError(f"fitness must be a function of (solution, task), got {fitness!r}.")
        self.solution_bounds = Bounds("solution", solution_bounds, units)
        self.task_bounds = Bounds("task", task_bounds, units)
        check_int("The number of task dimensions", len(self.task_bounds), 1, MAX_TASK_DIM)
        check_int(
            "The number of solution dimensions", len(self.solution_bounds), 1, MAX_SOLUTION_DIM
        )
        for box, given in (
            (self.solution_bounds, solution_bounds),
            (self.task_bounds, task_bounds),
        ):
            _require_a_range(box)
            if not isinstance(given, Bounds):
                _suggest_log_scales(box)
        self.task_bounds.other_names = self.solution_bounds.names
        self.solution_bounds.other_names = self.task_bounds.names
        names = self.task_bounds.names + self.solution_bounds.names
        self.output_spec = OutputSpec(objective, constraints, units)
        for key in set(units or ()) - {*names, *self.output_spec.used}:
            raise unknown_name("name in units", key, [*names, *self.output_spec.used])
        self.takes_names = check_bool("named", named)
        self.task_source = task_source(self.task_bounds, tasks, test_tasks)
        self.has_test_tasks = test_tasks is not None
        #: Whether the user has listed the test tasks, and so wants each of them tested.
        self.lists_test_tasks = self.has_test_tasks and not callable(test_tasks)
        #: The number of the first test evaluation, which sets its noise and any dealt task.
        self.first_test = 0
        self.vectorized = check_bool("vectorized", vectorized)
        self.minimize = check_bool("minimize", minimize)
        self.fitness_bounds = self._check_fitness_bounds(fitness_bounds)
        self.name = str(name or getattr(fitness, "__name__", "problem").strip("<>"))
        self.has_given_name = bool(name)
        #: The number of test tasks that was asked for, if one was.
        self.given_test_tasks: int | None = None
        if n_test_tasks is not None:
            self.n_test_tasks = n_test_tasks
        self.has_given_policy_tests = n_policy_tests is not None
        if n_policy_tests is None:
            n_policy_tests = 5 if vectorized else 3
        self.n_policy_tests = check_int("n_policy_tests", n_policy_tests, 0)
        if start is not None or start_spread is not None:
            self.head_start = Start(start, start_spread, self.task_bounds, self.solution_bounds)
        self.fitness_function = fitness
        boxes, linear = (self.task_bounds, self.solution_bounds), None
        if linear_constraints:
            linear = LinearConstraints(linear_constraints, *boxes, self.task_source.occurring)
        self.gym_spaces = Spaces.normalized(*boxes, linear)
        self.shared = shared_names(() if shared is None else shared, self.gym_spaces)
        self.tolerances = Tolerances(
            {} if tolerances is None else tolerances, self.solution_bounds, self.task_bounds
        )
        if self.tolerances and not self.output_spec.limits:
            raise UsageError(
                "tolerances say where the limits must hold, and the problem has none: give it "
                "constraints, or leave the tolerances out."
            )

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
        if isinstance(self.fitness_function, MethodType) and self.fitness_function.__self__ is self:
            twin.fitness_function = MethodType(self.fitness_function.__func__, twin)
        return twin

    @property
    def n_test_tasks(self) -> int:
        """How many tasks the inference score averages over."""
        tested = self.task_source.tested
        default = _TEST_TASKS if tested is None else min(_TEST_TASKS, len(tested))
        return default if self.given_test_tasks is None else self.given_test_tasks

    @n_test_tasks.setter
    def n_test_tasks(self, count: int) -> None:
        self.given_test_tasks = check_int("n_test_tasks", count, 0, MAX_TEST_TASKS)

    @property
    def design_rules(self) -> dict[str, Any]:
        """Any ``shared`` and ``tolerances``, as JSON values that the constructor takes."""
        rules = {"shared": list(self.shared), "tolerances": self.tolerances.given}
        return {name: rule for name, rule in rules.items() if rule}

    def fitness(self, solutions: Any, tasks: Any) -> Any:
        """The fitness of each solution on its task: (n, d_x), (n, d_task) -> (n,).

        Args:
            solutions: One, or a batch. They are clipped, and projected onto any linear constraints.
            tasks: As many.

        Returns:
            One number for one solution, or else an array. The limits on outputs play no part here.

        Raises:
            UsageError: A task is outside its bounds.
            FitnessError: An evaluation failed.
        """
        results, single = self._evaluated(solutions, tasks)
        return float(results.fitness[0]) if single else results.fitness

    def outputs(self, solutions: Any, tasks: Any) -> dict[str, Any]:
        """As ``fitness``, but every output under its name."""
        results, single = self._evaluated(solutions, tasks)
        outputs = results.outputs or {self.output_spec.objective: results.fitness}
        return {name: values[0] if single else values for name, values in outputs.items()}

    def with_meaning(self, stored: Mapping[str, Any]) -> "Problem":
        """This problem, for a loaded agent whose file holds that ``meaning``."""
        ours, theirs = plain(self.meaning), plain(stored)
        if differing := sorted(k for k in {*ours, *theirs} if ours.get(k) != theirs.get(k)):
            raise UsageError(
                f"The agent learnt with another {', '.join(differing)} than {self.name} has, so "
                "its solutions would mean something else. Pass the problem that it learnt on."
            )
        return self

    def for_tuning(self) -> Self:
        """A copy whose tests have other tasks and other noise, from among those to learn on."""
        twin = copy.copy(self)
        twin.task_source = for_validation(self.task_source, _TEST_TASKS)
        twin.has_test_tasks = True
        twin.lists_test_tasks = False
        twin.first_test = MAX_TEST_TASKS
        return twin

    def _evaluated(self, solutions: Any, tasks: Any) -> tuple[Outcomes, bool]:
        require_aligned(solutions=solutions, tasks=tasks)
        solutions, one_solution = self.solution_bounds.rows(solutions, clip=True)
        tasks, one_task = self.task_bounds.rows(tasks)
        if len(solutions) != len(tasks):
            raise UsageError(
                f"Got {len(solutions)} solutions and {len(tasks)} tasks: give one of each per row."
            )
        solutions = self.gym_spaces.project(solutions, tasks)
        return results_of(self, solutions, tasks), one_solution and one_task

    def best_fitness(self, tasks: Any) -> Any:
        """The best fitness of one task or of each in a batch, or None. Subclasses may know it."""
        return None

    def picture(self, solution: Array | None, task: Array) -> Array:
        """An RGB array of where a solution ends, or with None of the task. Subclasses draw one."""
        raise UsageError(f"{self.name} cannot be drawn: subclass Problem and define picture().")

    def frames(self, solution: Array | None, task: Array) -> list[Array]:
        """A short film of a solution on a task, as RGB arrays. By default, the one picture."""
        return [self.picture(solution, task)]

    def close(self) -> None:
        """Release what the fitness holds, such as a simulator."""

    @property
    def reward_sign(self) -> float:
        """The factor that turns fitness into reward, where higher is better."""
        return -1.0 if self.minimize else 1.0

    def deal_task(self, seed: int) -> Array:
        """Begin an episode on a task of the problem's choosing; evaluate it next."""
        raise NotImplementedError

    def _check_fitness_bounds(self, bounds: FitnessBounds | None) -> FitnessBounds | None:
        if bounds is None or callable(bounds):
            return bounds
        pair = as_floats("fitness_bounds", bounds)
        if pair.shape != (2,) or not 0 < self.reward_sign * (pair[1] - pair[0]) < math.inf:
            order = "worst > best, since it is minimised" if self.minimize else "worst < best"
            raise UsageError(f"fitness_bounds must be (worst, best) with {order}; got {bounds!r}.")
        return float(pair[0]), float(pair[1])


def _require_a_range(box: Bounds) -> None:
    if not box.dim:
        raise UsageError(
            f"{box.kind}_bounds leaves nothing to vary, since {', '.join(box.names)} cannot "
            "change: give at least one value low < high."
        )


def _suggest_log_scales(box: Bounds) -> None:
    # The allowance keeps 1e-5..0.1, which is a rounding error short of four decades.
    wide = (box.low > 0) & (box.high >= (1 - 1e-6) * _LOG_RATIO * box.low)
    wide &= [type(side) is Side for side in box.sides]
    if wide.any():
        names, side = [box.names[side] for side in np.flatnonzero(wide)], wide.argmax()
        warnings.warn(
            f"The bounds of {', '.join(names)} span four decades or more, and a plain search "
            f"hardly tries the lower ones. If they matter, write ptme_gym.Log({box.low[side]:g}, "
            f"{box.high[side]:g}) for {names[0]}.",
            stacklevel=3,
        )
