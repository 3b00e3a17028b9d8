"""What the loop, the monitor and the harness may know of an agent."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import EvaluationOptions
from ptme_gym.evaluation.record import Record
from ptme_gym.policy.network import Policy
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.test_tasks import FIRST_TEST_SEED


@dataclass
class Trace:
    """What the loop and the monitor remember of a run."""

    #: Time spent learning, without tests, logs and checkpoints.
    seconds: float = 0.0
    #: The number of evaluations at the last look, and how many of them had failed.
    logged: int = 0
    n_failed: int = 0
    #: One entry for each test of the policy.
    curve: list[dict[str, float]] = field(default_factory=list)
    #: The fitness values that score 0 and 1, once a sample has set them.
    scale: list[float] | None = None


@dataclass
class Learner:
    """The part of an agent that others share. Each agent has one, and keeps its search private."""

    problem: Problem
    seed: int
    options: EvaluationOptions
    record: Record
    #: Refuses a number of evaluations in all that the agent cannot take.
    check_total: Callable[[int], None]
    #: Spends a loop's budget.
    search: Callable[[Any], None]
    #: The policy as of now.
    policy: Callable[[], Policy]
    #: The agent's own TensorBoard tags, and its row of the HParams tab.
    diagnostics: Callable[[], dict[str, float]]
    hyper_parameters: Callable[[], dict[str, Any]]
    #: Write the agent file as it stands, and go on from one.
    write: Callable[[Path], None]
    read: Callable[[Path], None]
    trace: Trace = field(default_factory=Trace)

    def history(self) -> tuple[Array, Array, Array]:
        """All unit tasks, unit solutions and fitness, with higher better and -inf for failed."""
        return (
            self.problem.task_bounds.to_unit(self.record.tasks),
            self.problem.solution_bounds.to_unit(self.record.solutions),
            self.higher_is_better(self.record.fitness),
        )

    def higher_is_better(self, fitness: Array) -> Array:
        """Fitness as searches take it."""
        return np.where(np.isnan(fitness), -np.inf, self.problem.reward_sign * fitness)

    def solve(self, tasks: Array, policy: Policy | None = None) -> Array:
        """The solutions for checked tasks, in own units. By default, the agent's own policy's."""
        unit = (policy or self.policy())(self.problem.task_bounds.to_unit(tasks))
        return self.problem.solution_bounds.from_unit(unit)

    def dealt_task(self, row: int) -> Array:
        """Have the problem deal the task of an evaluation. Return it as a unit batch of one."""
        seed = np.random.default_rng([self.seed, row]).integers(FIRST_TEST_SEED)
        return self.problem.task_bounds.to_unit(self.problem.deal_task(int(seed)))[None]
