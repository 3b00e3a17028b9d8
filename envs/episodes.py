"""Run controllers through episodes of a user's environment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.controller import Act, Architecture
from ptme_gym.envs.simulator import Simulator
from ptme_gym.evaluation.noise import evaluation_seed
from ptme_gym.learning.models import Remembering, Wrapped
from ptme_gym.spaces.gym_spaces import Spaces

#: The output in which a step-by-step agent records the steps of each evaluation.
STEPS = "steps"


@dataclass
class Episodes:
    """The fitness of an episodic problem."""

    simulator: Simulator
    network: Architecture
    n_episodes: int
    reward_scale: float
    vary_start_states: bool

    def mean_return(self, solution: Array, task: Array) -> float:
        """The fitness of one solution."""
        session, flat, total = self.simulator.session, self.network.observations.one, 0.0
        for seed in self.seeds(evaluation_seed()):
            act = self._controller(solution, task)
            observation, _ = session.begin(task, seed)
            terminated = truncated = False
            while not (terminated or truncated):
                observation, reward, terminated, truncated, _ = session.step(act(flat(observation)))
                total += float(reward)
        return total * self.reward_scale / self.n_episodes

    def batch_return(self, solutions: Array, tasks: Array) -> Array:
        """The fitness of a batch, in the id's own vector environment."""
        flat, totals = self.network.observations.rows, np.zeros(len(tasks))
        for seed in self.seeds(evaluation_seed()):
            act = self._controller(solutions, tasks)
            with self.simulator.vector_session(len(tasks)) as session:
                seen, _ = session.begin(tasks, seed)
                running = np.ones(len(tasks), bool)
                while running.any():
                    seen, rewards, terminated, truncated, _ = session.step(act(flat(seen)))
                    totals += np.where(running, rewards, 0.0)
                    running &= ~(terminated | truncated)
        return totals * self.reward_scale / self.n_episodes

    def seeds(self, evaluation: int) -> list[int]:
        """The seeds of the episodes of an evaluation with that seed."""
        if not self.vary_start_states:
            return list(range(self.n_episodes))
        return np.random.SeedSequence(evaluation).generate_state(self.n_episodes).tolist()

    def _controller(self, solutions: Array, tasks: Array) -> Act:
        """What acts in one episode, or in one for each row."""
        return self.network.with_weights(solutions)


@dataclass
class ModelEpisodes(Episodes):
    """The same episodes, with an SB3 model in place of the solutions. It also sees the task."""

    model: Any
    spaces: Spaces

    def _controller(self, solutions: Array, tasks: Array) -> Act:
        codes = self.spaces.observations(tasks).reshape(*tasks.shape[:-1], -1)
        act = Remembering(self.model)
        return lambda observations: act(np.concatenate([observations, codes], axis=-1))


@dataclass
class WrappedEpisodes(Episodes):
    """The same episodes, with a model that sees and acts through wrappers of ``make_env()``."""

    player: Wrapped
    make_env: Callable[..., gym.Env[Any, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_envs"}

    @cached_property
    def _envs(self) -> tuple["_Scored", gym.Env[Any, Any]]:
        inner = _Scored(self.make_env(observe_task=self.player.observes_task))
        return inner, self.player.around(inner)

    def mean_return(self, solution: Array, task: Array) -> float:
        inner, env = self._envs
        inner.task, inner.total = task, 0.0
        for seed in self.seeds(evaluation_seed()):
            act = Remembering(self.player.model)
            observation, _ = env.reset(seed=seed)
            terminated = truncated = False
            while not (terminated or truncated):
                observation, _, terminated, truncated, _ = env.step(act(observation))
        return inner.total * self.reward_scale / self.n_episodes


class _Scored(gym.Wrapper[Any, Any, Any, Any]):
    """Chooses the task and adds up the rewards, beneath any wrapper that could change them."""

    task: Array
    total: float

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=seed, options={**(options or {}), "task": self.task})

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += float(result[1])
        return result
