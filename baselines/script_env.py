"""The environment of ``gym.make``, with every evaluation on an agent's one record."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.problem_env import ProblemEnv
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.method import dealt_task


class Interruption(BaseException):
    """Carries an error, or the budget's end, past whatever a script or the environment catches."""

    def __init__(self, error: BaseException | None = None) -> None:
        self.error = error


class _Skipped(BaseException):
    """An evaluation failed, and the run goes on."""


class ScriptEnv(ProblemEnv):
    """Its problem's fitness is ``evaluate``, so any copy and any direct call of it count too.

    A failed evaluation that is skipped gets the lowest reward so far.

    Args:
        evaluate: Takes tasks and solutions, and records their results.
        next_row: Gives the row of the record that the next evaluation will have.
        on_reset: Is called at each reset of it, or of a copy.
    """

    def __init__(
        self,
        agent: Agent,
        evaluate: Callable[[Array, Array], Outcomes],
        next_row: Callable[[], int],
        on_reset: Callable[[], None],
    ) -> None:
        # These are closures, which a deep copy of the environment shares with the original.
        def fitness(solutions: Array, tasks: Array) -> Any:
            try:
                results = evaluate(tasks, solutions)
            except Interruption:
                raise
            except BaseException as error:
                raise Interruption(error) from None
            if np.isnan(results.fitness).any():
                raise _Skipped
            return results.outputs or results.fitness

        def lowest_reward() -> float:
            rewards = self.reward_of(agent._record.results[: next_row()])
            return float(min(rewards[np.isfinite(rewards)], default=0.0))

        def next_task() -> Array:
            unit = dealt_task(agent.problem, agent.seed, next_row())
            return agent.problem.task_bounds.from_unit(unit)[0]

        problem = copy.copy(agent.problem)
        problem.fitness_function = fitness
        problem.vectorized = True
        problem.takes_names = False
        super().__init__(problem)
        self._lowest_reward = lowest_reward
        self._next_task = next_task
        self._on_reset = on_reset
        self.action_space.seed(agent.seed)
        self.observation_space.seed(agent.seed)
        super().reset(seed=agent.seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._on_reset()
        if self.problem.deals_tasks:
            options = {"task": self._next_task()}
        return super().reset(seed=seed, options=options)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        try:
            return super().step(action)
        except _Skipped:
            task = self._current_task("step")
            info = {"task": task.copy(), "cost": 0.0, "failed": True}
            return self._observation(task), self._lowest_reward(), True, False, info

    def close(self) -> None:
        """The agent owns the problem."""
