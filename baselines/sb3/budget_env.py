"""The vector environment through which SB3 spends an agent's budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from ptme_gym.baselines.sb3.actions import Actions
from ptme_gym.baselines.sb3.trainer import BudgetSpent
from ptme_gym.core.checks import Array
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.method import dealt_task
from ptme_gym.problem.reward import Reward
from ptme_gym.scores.penalties import usual_range

# A fitness of unknown scale gets the scale of its first evaluations, once they show any spread.
_SCALE_SAMPLE = 100
# On that scale, a penalty counts as this at worst. Otherwise it would drown all other differences.
_LOWEST_REWARD = -1.0


class BudgetEnv(VecEnv):
    """Each step is the next ``n_envs`` rows of the agent's evaluations.

    Rows that exist already are replayed, not evaluated again. That is how a rollout which the
    budget or an interrupt cut short goes on without losing or repeating an evaluation.
    """

    def __init__(self, agent: Agent, n_envs: int, meaning: Actions, scale_reward: bool) -> None:
        self._agent, self._problem = agent, agent.problem
        self.meaning = meaning
        self.render_mode = None
        observations = Box(meaning.low, 1.0, (self._problem.task_bounds.dim,), np.float32)
        actions = Box(*meaning.bounds, (self._problem.solution_bounds.dim,), np.float32)
        super().__init__(n_envs, observations, actions)
        self.spend: Callable[[Array, Array], None]
        #: The row at which the next step starts.
        self.cursor = 0
        #: Whether SB3 gets the environment's reward as it is. Else it gets the searches' fitness,
        #: scaled: the same but for that scale, if the problem has no limits.
        self.pays_as_env = bool(self._problem.output_spec.limits)
        self._reward_of = Reward(self._problem)
        #: The rewards that SB3 sees as 0 and 1, once they are settled.
        self.reward_range: list[float] | None = None if scale_reward else [0.0, 1.0]
        if scale_reward and isinstance(bounds := self._problem.fitness_bounds, tuple):
            self.reward_range = [self._problem.reward_sign * bound for bound in bounds]
        self._lowest_reward = -np.inf if self.reward_range else _LOWEST_REWARD

    def reset(self) -> Array:
        if not self._problem.deals_tasks:
            rng = np.random.default_rng([self._agent.seed, self.cursor])
            unit = self._problem.task_source.draw(rng, self.num_envs)
        else:
            unit = dealt_task(self._problem, self._agent.seed, self.cursor)
        self._tasks = self._problem.task_source.in_own_units(unit)
        if self._problem.task_bounds.steps.any():
            unit = self._problem.task_bounds.to_unit(self._tasks)
        self._unit_tasks, low = unit, self.meaning.low
        self._observations = (low + (1 - low) * unit).astype(np.float32)
        return self._observations

    def step_async(self, actions: Array) -> None:
        unit = self.meaning.solutions(actions, self._unit_tasks)
        self._solutions = self._problem.gym_spaces.from_unit(unit, self._tasks)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        record = self._agent._record
        known = min(self.num_envs, len(record) - self.cursor)
        if known:
            rows = slice(self.cursor, self.cursor + known)
            same = np.array_equal(record.tasks[rows], self._tasks[:known])
            if not (same and np.array_equal(record.solutions[rows], self._solutions[:known])):
                self.cursor, known = len(record), 0  # they stay on record, but cannot be replayed
        if known < self.num_envs:
            self.spend(self._tasks[known:], self._solutions[known:])
        if len(record) < self.cursor + self.num_envs:
            raise BudgetSpent
        self.cursor += self.num_envs
        infos = [{"terminal_observation": observation} for observation in self._observations]
        return self.reset(), self._rewards(), np.ones(self.num_envs, bool), infos

    def _rewards(self) -> Array:
        if self.pays_as_env:
            results = self._agent._record.results[self.cursor - self.num_envs : self.cursor]
            return self._reward_of(results).astype(np.float32)
        history, span = self._agent._history, self.reward_range
        rewards = history.fitness(self.cursor - self.num_envs, self.cursor)
        if span is None or np.isinf(rewards).any():
            seen = history.fitness(0, self.cursor)
            seen = seen[seen > -np.inf]
            rewards = np.nan_to_num(rewards, neginf=seen.min() if len(seen) else 0.0)
            if span is None:
                worst, best = usual_range(seen)
                span = [worst, best if best > worst else worst + max(1.0, abs(worst))]
                if best > worst and self.cursor >= _SCALE_SAMPLE:
                    self.reward_range = span
        scaled = (rewards - span[0]) / (span[1] - span[0])
        return np.maximum(scaled, self._lowest_reward).astype(np.float32)

    def close(self) -> None:
        """The agent owns the problem."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
