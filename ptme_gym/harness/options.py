"""How a run is carried out, as one object from the command line to the worker."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from ptme_gym.core.checks import check_budget, check_choice, check_float
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.harness import defaults
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import CELLS
from ptme_gym.scores.scale import SAMPLE_SIZE
from ptme_gym.scores.testing import Testing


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
    #: Whether a reference, such as the start, is tested after the policy.
    reference: bool = False
    #: The tests of each run, which ``for_problem`` settles.
    testing: Testing = field(default_factory=lambda: Testing(0, 0))
    #: What a study adds for its workers: see ``EvaluationOptions``.
    isolate: bool = False
    salt: int | None = None
    sender: str = ""

    @property
    def evaluation(self) -> EvaluationOptions:
        """Where one run's evaluations take place."""
        chosen = {one.name: getattr(self, one.name) for one in fields(EvaluationOptions)}
        chosen["workers"] = 1 if self.workers is None else self.workers
        return EvaluationOptions(**chosen)

    def for_problem(self, problem: Problem, stored: Mapping[str, Any] | None = None) -> Self:
        """A checked copy with all numbers filled in, by a folder's ``stored`` settings if any."""
        self.evaluation.check(problem)
        budget = check_budget(self.budget, len(problem.task_bounds), len(problem.solution_bounds))
        n_tasks = self.n_test_tasks
        if stored and n_tasks is None and problem.given_test_tasks is None:
            n_tasks = stored["n_test_tasks"]
        testing = Testing.afforded(
            problem, budget, n_tasks, self.n_policy_tests, reference=self.reference
        )
        if stored:
            testing = replace(testing, sample_size=stored.get("sample_size", SAMPLE_SIZE))
        return replace(
            self,
            budget=budget,
            n_test_tasks=testing.n_tasks,
            n_policy_tests=testing.n_tests,
            testing=testing,
            cells=check_choice("cells", self.cells, CELLS),
            checkpoint_seconds=check_float("checkpoint_seconds", self.checkpoint_seconds),
        )
