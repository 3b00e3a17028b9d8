"""What an agent is made of: a problem, a record of evaluations, and a method that adds to it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, Protocol

import numpy as np

from ptme_gym.core.checks import Array, check_budget
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import damage_reported
from ptme_gym.core.naming import plain
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.evaluation.outputs import Results
from ptme_gym.evaluation.record import Record
from ptme_gym.learning.agent_file import AgentFile, Identity, Trace
from ptme_gym.learning.history import History
from ptme_gym.learning.stored_problem import store_problem
from ptme_gym.policy.kinds import Policy
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.inference import PolicyTest, run_stepwise_test, run_test
from ptme_gym.scores.test_tasks import FIRST_TEST_SEED


class Budget(Protocol):
    """The evaluations that a method may spend. ``Loop`` is one."""

    total: int

    @property
    def remaining(self) -> int:
        """How many evaluations are left."""

    def spend(self, tasks: Array, solutions: Array, take: Callable[[Results], None]) -> None:
        """Evaluate rows in own units, and hand their results to ``take`` as they are recorded."""

    def add(self, tasks: Array, solutions: Array, results: Results) -> None:
        """Record one evaluation that the method made itself."""

    def fail(self, error: Exception) -> NoReturn:
        """End the run because such an evaluation failed."""


class Method(Protocol):
    """What spends an agent's budget: the ``Scheduler`` of a search, or an SB3 algorithm."""

    def advance(self, budget: Budget) -> None:
        """Spend all that remains."""

    def policy(self) -> Policy:
        """The policy as of now. Making it must not change what is evaluated later."""

    def state(self) -> dict[str, Any]:
        """All that it needs to go on, as nested arrays and JSON values."""

    def restore(self, state: dict[str, Any]) -> None:
        """The inverse of ``state``, once the evaluations are back on record."""

    def diagnostics(self) -> dict[str, float]:
        """Its own TensorBoard tags."""

    def check_total(self, total: int) -> None:
        """Refuse to take so many evaluations in all, if it has a limit of its own."""

    def is_untrained(self) -> bool:
        """Whether its policy has yet to learn from any of the evaluations."""


class Learner:
    """An agent's parts. ``Agent`` is its face for users; the loop and the harness use this."""

    method: Method

    def __init__(self, problem: Problem, identity: Identity, options: EvaluationOptions) -> None:
        self.problem, self.identity, self.options = problem, identity, options
        self.seed, self.rng = identity.seed, np.random.default_rng(identity.seed)
        self.record = Record(problem.task_bounds, problem.solution_bounds, problem.output_spec)
        self.history, self.trace = History(problem, self.record), Trace()
        #: The files that it has written or was read from.
        self.files: set[Path] = set()
        self._policy: Policy | None = None
        self._policy_count = 0  # the evaluations that it was made from
        self._stored_problem: dict[str, Any] | None = None

    def check_more(self, budget: Any) -> int:
        """Return ``budget`` as an int, if so many more evaluations can be taken."""
        problem, spent = self.problem, len(self.record)
        count = check_budget(budget, len(problem.task_bounds), len(problem.solution_bounds), spent)
        self.method.check_total(spent + count)
        return count

    @property
    def has_policy(self) -> bool:
        """Whether there is a success; or, if the method can use that, a reading of each output."""
        if self.record.n_failed < len(self.record):
            return True
        uses_partial_rows = len(self.record) and getattr(self.method, "uses_partial_rows", False)
        return bool(uses_partial_rows and np.isfinite(self.history.readings()).any(axis=0).all())

    def policy(self) -> Policy:
        """The policy as of now."""
        if self._policy is None or self._policy_count != len(self.record):
            if not self.has_policy:
                raise UsageError(
                    "There is no policy yet, since the agent has no successful evaluation: "
                    "call learn() or tell() first."
                )
            self._policy, self._policy_count = self.method.policy(), len(self.record)
        return self._policy

    def forget_policy(self) -> None:
        """For a method whose policy changes between two evaluations."""
        self._policy = None

    def solve(self, tasks: Array, policy: Policy | None = None, *, strict: bool = True) -> Array:
        """The solutions for checked tasks, in own units. By default, the agent's own policy's.

        With ``strict``, a task that the linear constraints leave no solution is refused.
        """
        spaces = self.problem.gym_spaces
        unit = (policy or self.policy())(spaces.task.to_unit(tasks))
        return spaces.from_unit(unit, tasks, strict=strict)

    def test(self, evaluator: Evaluator[Problem], count: int, bounds: FitnessBounds) -> PolicyTest:
        """Test the policy on the evaluator's problem. A method without solutions has an actor."""
        if actor := getattr(self.method, "actor", None):
            return run_stepwise_test(evaluator, actor(), count, bounds)
        return run_test(evaluator, self.solve, count, bounds)

    def dealt_task(self, row: int) -> Array:
        """Have the problem deal the task of an evaluation. Return it as a unit batch of one."""
        seed = np.random.default_rng([self.seed, row]).integers(FIRST_TEST_SEED)
        return self.problem.task_bounds.to_unit(self.problem.deal_task(int(seed)))[None]

    def hyper_parameters(self) -> dict[str, Any]:
        """Its row in TensorBoard's HParams tab."""
        named = {"agent": self.identity.name, "env": self.problem.name, "seed": self.seed}
        return {**plain(self.identity.settings), **named}

    def write(self, path: Path) -> None:
        """Write the agent file as it stands."""
        record = self.record
        self._stored_problem = self._stored_problem or store_problem(self.problem)
        AgentFile(
            identity=self.identity,
            on_error=self.options.on_error,
            problem=self._stored_problem,
            tasks=record.tasks,
            solutions=record.solutions,
            results=record.results,
            policy=self._policy if self._policy_count == len(record) else None,
            trace=self.trace,
            rng=self.rng.bit_generator.state,
            search=self.method.state(),
        ).write(path)
        self.files.add(path.resolve())

    def read(self, path: Path, stored: AgentFile | None = None) -> None:
        """Go on from what ``write`` stored."""
        stored = stored or AgentFile.read(path)
        with damage_reported(path, "agent"):
            self.identity.name, self.trace = stored.identity.name, stored.trace
            self.identity.own_class = self.identity.own_class or stored.identity.own_class
            self._stored_problem = store_problem(self.problem, stored.problem)
            self.record.append(stored.tasks, stored.solutions, stored.results)
            self.method.restore(stored.search)
            self.rng.bit_generator.state = stored.rng
        self._policy, self._policy_count = stored.policy, len(self.record)
        self.files.add(path.resolve())
