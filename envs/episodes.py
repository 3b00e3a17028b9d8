"""Run controllers through episodes of a user's environment."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.envs.controller import Act, Architecture
from ptme_gym.evaluation.noise import evaluation_seed
from ptme_gym.learning.models import layers
from ptme_gym.problem.foreign import make_env
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

#: The output in which a step-by-step agent records the steps of each evaluation.
STEPS = "steps"

SetTask = Callable[..., None]
EnvSource = str | Callable[..., gym.Env[Any, Any]]


@dataclass
class Simulator:
    """A user's environment, and how a task is set in it. Each process makes its own ``env``."""

    source: Any
    tasks: Bounds
    set_task: SetTask | None
    reset_options: dict[str, Any] | None
    max_steps: int
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    #: Whether setting a task builds on the last one, so that each episode needs a new environment.
    compounds: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.env_kwargs, Mapping):
            raise UsageError(f"env_kwargs must be a dict of arguments, got {self.env_kwargs!r}.")
        self._gives_wrapped = "wrapped" in _parameters(self.set_task)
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
        given = {**self.env_kwargs, **arguments}
        if isinstance(self.source, str | EnvSpec):
            env = self._make_registered(given)
            if not arguments:
                self.source = env.spec or self.source  # a worker may not have the id registered
            return env
        if given and not _takes(self.source, given):
            raise UsageError(
                f"The function that makes the environment does not take {', '.join(given)}: "
                "give it **arguments, and pass those on."
            )
        env = self.source(**given)
        if not isinstance(env, gym.Env):
            raise UsageError(f"env must make one Gymnasium environment, but it made {env!r:.80}.")
        return env

    def _make_registered(self, arguments: dict[str, Any]) -> gym.Env[Any, Any]:
        make: Any = make_env if isinstance(self.source, str) else gym.make
        try:
            return make(self.source, **arguments)
        except TypeError as error:
            if not arguments:
                raise
            cause = str(error).partition(" was raised")[0]
            raise UsageError(f"The environment refuses its arguments: {cause}.") from None

    def require_attributes(self) -> None:
        """Refuse a task name that is to be set as an attribute, but is none."""
        for name in () if self.set_task else self.tasks.names:
            if _owner(self.env, name) is None:
                known = [key for layer in layers(self.env) for key in vars(layer) if key[0] != "_"]
                raise unknown_name("attribute of the environment or its wrappers", name, known)

    def make_vector(self, count: int) -> Any:
        """A new vector environment of the id's own kind."""
        return gym.make_vec(self.source, count, "vector_entry_point", **self.env_kwargs)

    def renew(self) -> None:
        """Replace this process's environment, unless the user's function has only the one."""
        old, self.env = self.env, self.make()
        if old.unwrapped is not self.env.unwrapped:
            old.close()

    def next_env(self) -> gym.Env[Any, Any]:
        """The environment for another episode."""
        if self.compounds:
            self.renew()
        return self.env

    def apply(self, env: Any, task: Array) -> None:
        """Set one task in an environment, or a batch of them in a vector environment."""
        values = self.tasks.named(task)
        if self.set_task:
            self.set_task(env.unwrapped, values, **{"wrapped": env} if self._gives_wrapped else {})
        else:
            for name, value in values.items():
                owner = _owner(env, name)
                setattr(env.unwrapped if owner is None else owner, name, value)

    def begin(self, env: Any, task: Array, seed: int) -> Array:
        """Begin an episode on a task, and return its first observation."""
        self.apply(env, task)
        options = self.reset_options and dict(self.reset_options)  # some environments pop theirs
        return np.asarray(env.reset(seed=seed, options=options)[0])


def _owner(env: Any, name: str) -> Any:
    """The innermost of an environment and its wrappers that has an attribute, or None."""
    inside_out = (env.unwrapped, *[*layers(env)][::-1])
    return next((layer for layer in inside_out if hasattr(layer, name)), None)


def _parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _takes(function: Callable[..., Any], arguments: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError:
        return False
    return True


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
        simulator, total = self.simulator, 0.0
        for seed in self.seeds(evaluation_seed()):
            env, act = simulator.next_env(), self._controller(solution, task)
            observation = simulator.begin(env, task, seed)
            for _ in range(simulator.max_steps):
                action = act(np.asarray(observation).ravel())
                observation, reward, terminated, truncated, _ = env.step(action)
                total += float(reward)
                if terminated or truncated:
                    break
        return total * self.reward_scale / self.n_episodes

    def batch_return(self, solutions: Array, tasks: Array) -> Array:
        """The fitness of a batch, in the id's own vector environment."""
        totals = np.zeros(len(tasks))
        for seed in self.seeds(evaluation_seed()):
            act = self._controller(solutions, tasks)
            with closing(self.simulator.make_vector(len(tasks))) as envs:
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
        memory: dict[str, Any] = {}

        def act(observations: Array) -> Array:
            shown = np.concatenate([observations, codes], axis=-1)
            actions, state = self.model.predict(shown, deterministic=True, **memory)
            if state is not None:  # a recurrent model's
                memory["state"] = state
            return actions

        return act
