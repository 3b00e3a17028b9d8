"""How a run is carried out, as one object from the command line to the worker."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ptme_gym.core.checks import check_budget, check_choice, check_float
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.harness import defaults
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import CELLS
from ptme_gym.scores.scale import SAMPLE_SIZE
from ptme_gym.scores.testing import Testing


@dataclass(frozen=True, kw_only=True)
class RunOptions(EvaluationOptions):
    """The options of ``compare`` and ``train``, which document them. None takes a default."""

    budget: int = defaults.BUDGET
    n_test_tasks: int | None = None
    n_policy_tests: int | None = None
    cells: str = "grid"
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS
    quiet: bool = False
    #: Whether it writes a TensorBoard log.
    logs: bool = True
    #: The tests of each run, which ``for_problem`` settles.
    testing: Testing = field(default_factory=lambda: Testing(0, 0))

    def for_problem(self, problem: Problem, stored: Mapping[str, Any] | None) -> Self:
        """A checked copy with its tests, by a folder's ``stored`` settings if there are any."""
        self.check(problem)
        budget = check_budget(self.budget, len(problem.task_bounds), len(problem.solution_bounds))
        n_tasks, n_tests = self.n_test_tasks, self.n_policy_tests
        if stored and n_tasks is None and problem.given_test_tasks is None:
            n_tasks = stored["n_test_tasks"]
        testing = Testing.afforded(problem, budget, n_tasks, n_tests)
        if stored:
            testing = replace(testing, sample_size=stored.get("sample_size", SAMPLE_SIZE))
        check_choice("cells", self.cells, CELLS)
        check_float("checkpoint_seconds", self.checkpoint_seconds)
        return replace(self, budget=budget, n_test_tasks=n_tasks, testing=testing)
