"""Train an SB3 model on a problem's one-step episodes."""

import math
from typing import Any

from ptme_gym.baselines.sb3.actions import Actions
from ptme_gym.baselines.sb3.budget_env import BudgetEnv
from ptme_gym.baselines.sb3.network import extract_policy
from ptme_gym.baselines.sb3.trainer import Trainer
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import global_random_kept, one_torch_thread
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.policy.kinds import Policy

_PLACE = ("cursor", "reward_range", "pays_as_env")


class OneStepTrainer(Trainer):
    """Each action is a solution. The agent's evaluations hold all that a rollout has seen."""

    def __init__(
        self, agent: Agent, n_envs: int, symmetric: bool, scale_reward: bool, **settings: Any
    ) -> None:
        super().__init__(agent, settings)
        if agent.problem.deals_tasks:  # one episode at a time
            self._serialize(n_envs)
            n_envs = 1
        log_deviation = (self._arguments.get("policy_kwargs") or {}).get("log_std_init", 0.0)
        deviation = None if self._is_off_policy else math.exp(log_deviation)
        meaning = Actions(-1.0 if symmetric else 0.0, agent.problem.head_start, deviation)
        self._env = BudgetEnv(agent, int(n_envs), meaning, scale_reward)
        self._build(self._env)

    def train(self, loop: Loop) -> None:
        def spend(tasks: Array, solutions: Array) -> None:
            if loop.remaining:
                with self._random.swapped():
                    loop.spend(tasks, solutions, lambda results: None)

        self._env.spend = spend
        while True:  # even with nothing left to spend, the last update may still be due
            self._learn(loop.total - self._mark["cursor"])
            if not loop.remaining:
                return

    def policy(self) -> Policy:
        """The deterministic policy as of now."""
        training = self.model.policy.training
        with global_random_kept(), one_torch_thread():
            policy = extract_policy(self.model, self._env.meaning)
        self.model.policy.set_training_mode(training)
        return policy

    def _place(self) -> dict[str, Any]:
        return {name: getattr(self._env, name) for name in _PLACE}

    def _return_to(self, mark: dict[str, Any]) -> None:
        for name in _PLACE:
            # A mark of format 3 or before has no pays_as_env, and so keeps its reward.
            setattr(self._env, name, mark.get(name, False))
