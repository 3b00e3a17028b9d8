"""How a run is carried out, as one object from the command line to the worker."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

from ptme_gym.core.checks import check_budget, check_choice, check_float, check_int
from ptme_gym.evaluation.evaluator import EvaluationOptions
from ptme_gym.harness import defaults
from ptme_gym.learning.monitor import policy_test_counts
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import CELLS


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of ``compare`` and ``train``, which document them. None takes a default."""

    budget: int = defaults.BUDGET
    n_test_tasks: int | None = None
    n_policy_tests: int | None = None
    cells: str = "grid"
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS
    workers: int | None = None
    executor: Executor | None = None
    timeout: float | None = None
    on_error: str = "raise"
    quiet: bool = False
    #: Evaluate in a worker process even if there is only one, to survive a fitness that crashes.
    isolate: bool = False

    @property
    def evaluation(self) -> EvaluationOptions:
        """Where one run's evaluations take place."""
        workers = 1 if self.workers is None else self.workers
        return EvaluationOptions(workers, self.executor, self.timeout, self.on_error, self.isolate)

    @property
    def n_test_evaluations(self) -> int:
        """What all the tests of one run cost."""
        tests = policy_test_counts(self.budget, self.n_policy_tests or 1)
        return len(tests) * (self.n_test_tasks or 0)

    def for_problem(self, problem: Problem) -> Self:
        """A checked copy, with the problem's numbers filled in."""
        n_tasks = problem.n_test_tasks if self.n_test_tasks is None else self.n_test_tasks
        n_tests = problem.n_policy_tests if self.n_policy_tests is None else self.n_policy_tests
        self.evaluation.check(problem)
        return replace(
            self,
            budget=check_budget(
                self.budget, len(problem.task_bounds), len(problem.solution_bounds)
            ),
            n_test_tasks=check_int("n_test_tasks", n_tasks, 1, 10_000_000),
            n_policy_tests=check_int("n_policy_tests", n_tests),
            cells=check_choice("cells", self.cells, CELLS),
            checkpoint_seconds=check_float("checkpoint_seconds", self.checkpoint_seconds),
        )
