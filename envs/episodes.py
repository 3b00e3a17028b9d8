"""Run controllers through episodes of a user's environment."""

import inspect
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.envs.controller import Network
from ptme_gym.evaluation.noise import evaluation_seed
from ptme_gym.problem.foreign import make_env
from ptme_gym.spaces.bounds import Bounds

SetTask = Callable[[Any, dict[str, Any]], None]
EnvSource = str | Callable[..., gym.Env[Any, Any]]


@dataclass
class Simulator:
    """A user's environment, and how a task is set in it. Each process makes its own ``env``."""

    source: Any
    tasks: Bounds
    set_task: SetTask | None
    reset_options: dict[str, Any] | None
    max_steps: int

    def __post_init__(self) -> None:
        if self.set_task is not None and not callable(self.set_task):
            raise UsageError(f"set_task must be a function of (env, task), got {self.set_task!r}.")
        if not (isinstance(self.source, str | EnvSpec) or callable(self.source)):
            raise UsageError("env must be an id, or a function that makes the environment.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "env"}

    @cached_property
    def env(self) -> gym.Env[Any, Any]:
        """The environment that this process evaluates in."""
        return self.make()

    def make(self, **arguments: Any) -> gym.Env[Any, Any]:
        """A new environment."""
        if isinstance(self.source, str):
            env = make_env(self.source, **arguments)
            if not arguments:
                self.source = env.spec or self.source  # a worker may not have the id registered
            return env
        if isinstance(self.source, EnvSpec):
            return gym.make(self.source, **arguments)
        if arguments and not _takes(self.source, arguments):
            raise UsageError(
                f"The function that makes the environment does not take {', '.join(arguments)}: "
                "give it **arguments, and pass those on."
            )
        env = self.source(**arguments)
        if not isinstance(env, gym.Env):
            raise UsageError(f"env must make one Gymnasium environment, but it made {env!r:.80}.")
        return env

    def require_attributes(self) -> None:
        """Refuse a task name that is to be set as an attribute, but is none."""
        inner = self.env.unwrapped
        for name in () if self.set_task else self.tasks.names:
            if not hasattr(inner, name):
                raise unknown_name("attribute of the environment", name, vars(inner))

    def make_vector(self, count: int) -> Any:
        """A new vector environment of the id's own kind."""
        return gym.make_vec(self.source, count, "vector_entry_point")

    def renew(self) -> None:
        """Replace this process's environment, unless the user's function has only the one."""
        old, self.env = self.env, self.make()
        if old.unwrapped is not self.env.unwrapped:
            old.close()

    def apply(self, env: Any, task: Array) -> None:
        """Set one task in an environment, or a batch of them in a vector environment."""
        sides = zip(self.tasks.names, task.T.copy(), self.tasks.integer, strict=True)
        values = {name: side.astype(int) if whole else side for name, side, whole in sides}
        if task.ndim == 1:
            values = {name: value.item() for name, value in values.items()}
        if self.set_task:
            self.set_task(env.unwrapped, values)
        else:
            for name, value in values.items():
                setattr(env.unwrapped, name, value)

    def begin(self, env: Any, task: Array, seed: int) -> Array:
        """Begin an episode on a task, and return its first observation."""
        self.apply(env, task)
        options = self.reset_options and dict(self.reset_options)  # some environments pop theirs
        return np.asarray(env.reset(seed=seed, options=options)[0])


def _takes(function: Callable[..., Any], arguments: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError:
        return False
    return True


class TaskWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """An environment that begins each episode on one task, as an evaluation does."""

    def __init__(self, env: gym.Env[Any, Any], simulator: Simulator, task: Array) -> None:
        super().__init__(gym.wrappers.TimeLimit(env, simulator.max_steps))
        self._simulator, self._task = simulator, task
        simulator.apply(env, task)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._simulator.apply(self.env, self._task)
        options = {**(self._simulator.reset_options or {}), **(options or {})}
        return self.env.reset(seed=seed, options=options or None)


@dataclass
class Episodes:
    """The fitness of an episodic problem."""

    simulator: Simulator
    network: Network
    n_episodes: int
    reward_scale: float
    vary_start_states: bool

    def mean_return(self, solution: Array, task: Array) -> float:
        """The fitness of one solution."""
        env, act = self.simulator.env, self.network.with_weights(solution)
        total = 0.0
        for seed in self._seeds():
            observation = self.simulator.begin(env, task, seed)
            for _ in range(self.simulator.max_steps):
                action = act(np.asarray(observation).ravel())
                observation, reward, terminated, truncated, _ = env.step(action)
                total += float(reward)
                if terminated or truncated:
                    break
        return total * self.reward_scale / self.n_episodes

    def batch_return(self, solutions: Array, tasks: Array) -> Array:
        """The fitness of a batch, in the id's own vector environment."""
        totals, act = np.zeros(len(tasks)), self.network.with_weights(solutions)
        with closing(self.simulator.make_vector(len(tasks))) as envs:
            for seed in self._seeds():
                observations = self.simulator.begin(envs, tasks, seed)
                running = np.ones(len(tasks), bool)
                for _ in range(self.simulator.max_steps):
                    actions = act(observations.reshape(len(tasks), -1))
                    observations, rewards, terminated, truncated, _ = envs.step(actions)
                    totals += np.where(running, rewards, 0.0)
                    running &= ~(terminated | truncated)
                    if not running.any():
                        break
        return totals * self.reward_scale / self.n_episodes

    def _seeds(self) -> list[int]:
        if not self.vary_start_states:
            return list(range(self.n_episodes))
        return np.random.SeedSequence(evaluation_seed()).generate_state(self.n_episodes).tolist()
