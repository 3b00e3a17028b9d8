"""An ordinary multi-step Gymnasium environment as a parametric-task problem."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete

from ptme_gym.core.checks import Array, check_float, check_int
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.problem.foreign import make_env
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds, BoundsLike

SetTask = Callable[[Any, dict[str, Any]], None]


def episodic_problem(
    env: str | Callable[[], gym.Env[Any, Any]],
    task_bounds: BoundsLike,
    set_task: SetTask | None = None,
    *,
    weight_bound: float = 1.0,
    n_episodes: int = 1,
    max_steps: int = 1_000,
    reward_scale: float = 1.0,
    reset_options: dict[str, Any] | None = None,
    vectorized: bool = False,
    **options: Any,
) -> Problem:
    """A problem whose task sets an environment's physics and whose solution is a linear controller.

    The fitness is the mean return. Episode k always starts from seed k, so it is repeatable.

    Args:
        env: An id, or a function that makes the environment. Observations are a Box, and actions
            a bounded Box or Discrete.
        task_bounds: ``{name: (low, high)}`` of the physical parameters.
        set_task: ``set_task(env.unwrapped, {name: value})``, called before each episode.
            By default it sets the attributes of those names.
        weight_bound: Each weight and bias of the controller lies within plus or minus this.
        n_episodes: How many episodes one evaluation averages.
        max_steps: Where an episode is cut off if the environment has not ended it.
        reward_scale: A factor on the return.
        reset_options: Passed to ``reset``.
        vectorized: Run a batch at once in the id's own vector environment. ``set_task`` then gets
            arrays, and ``reset_options`` should give every row the same start.
        options: Passed to ``Problem``, such as ``fitness_bounds`` and ``name``.
    """
    if vectorized and not isinstance(env, str):
        raise UsageError(
            "vectorized=True needs the id of an environment with a vector entry point."
        )
    bound = check_float("weight_bound", weight_bound, 1e-12)
    tasks = Bounds("task", task_bounds)
    episodes = _Episodes(
        env,
        tasks.names,
        set_task,
        check_int("n_episodes", n_episodes),
        check_int("max_steps", max_steps),
        check_float("reward_scale", reward_scale, 1e-300),
        reset_options,
    )
    options.setdefault("name", env if isinstance(env, str) else "episodic")
    return Problem(
        episodes.batch_return if vectorized else episodes.mean_return,
        dict.fromkeys(episodes.controller.names, (-bound, bound)),
        tasks,
        vectorized=vectorized,
        **options,
    )


class _LinearController:
    """``weights @ observation + bias``, clipped to a Box or read as a choice of action."""

    def __init__(self, observations: gym.Space[Any], actions: gym.Space[Any]) -> None:
        if isinstance(actions, Discrete):
            self._outputs = 1 if actions.n == 2 else int(actions.n)
        elif isinstance(actions, Box) and actions.is_bounded():
            self._outputs = actions.low.size
        else:
            raise UsageError(f"The actions must be a bounded Box or Discrete, got {actions}.")
        if not isinstance(observations, Box):
            raise UsageError(f"The observations must be a Box, got {observations}: flatten them.")
        self._actions: Any = actions
        self.names = [
            name
            for output in range(self._outputs)
            for name in (
                *(f"weight_{output}_{index}" for index in range(observations.low.size)),
                f"bias_{output}",
            )
        ]

    def act(self, solutions: Array, observations: Array) -> Array:
        """One action for each row."""
        n, space = len(solutions), self._actions
        layers = solutions.reshape(n, self._outputs, -1)
        outputs = (layers[..., :-1] * observations.reshape(n, 1, -1)).sum(axis=2) + layers[..., -1]
        if isinstance(space, Discrete):
            return space.start + (outputs[:, 0] > 0 if space.n == 2 else outputs.argmax(axis=1))
        unit = (outputs.clip(-1, 1).reshape(n, *space.shape) + 1) / 2
        return (space.low + unit * (space.high - space.low)).astype(space.dtype)


@dataclass
class _Episodes:
    """Runs the episodes. Each process makes its own environment."""

    source: Any
    task_names: tuple[str, ...]
    set_task: SetTask | None
    n_episodes: int
    max_steps: int
    reward_scale: float
    reset_options: dict[str, Any] | None

    def __post_init__(self) -> None:
        self.controller = _LinearController(self._env.observation_space, self._env.action_space)
        if self.set_task is None:
            attributes = vars(self._env.unwrapped)
            for name in self.task_names:
                if not hasattr(self._env.unwrapped, name):
                    raise unknown_name("attribute of the environment", name, attributes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_env"}

    @cached_property
    def _env(self) -> gym.Env[Any, Any]:
        if isinstance(self.source, str):
            env = make_env(self.source)
            self.source = env.spec or self.source  # a worker may not have the id registered
            return env
        if isinstance(self.source, EnvSpec):
            return gym.make(self.source)
        if not callable(self.source):
            raise UsageError("env must be an id, or a function that makes the environment.")
        return self.source()

    def _begin(self, env: Any, task: Any, episode: int) -> Array:
        values = dict(zip(self.task_names, task, strict=True))
        if self.set_task:
            self.set_task(env.unwrapped, values)
        else:
            for name, value in values.items():
                setattr(env.unwrapped, name, value)
        return np.asarray(env.reset(seed=episode, options=self.reset_options)[0])

    def mean_return(self, solution: Array, task: Array) -> float:
        total = 0.0
        for episode in range(self.n_episodes):
            observation = self._begin(self._env, task.tolist(), episode)
            for _ in range(self.max_steps):
                action = self.controller.act(solution[None], observation)[0]
                observation, reward, terminated, truncated, _ = self._env.step(action)
                total += float(reward)
                if terminated or truncated:
                    break
        return total * self.reward_scale / self.n_episodes

    def batch_return(self, solutions: Array, tasks: Array) -> Array:
        totals = np.zeros(len(tasks))
        with closing(gym.make_vec(self.source, len(tasks), "vector_entry_point")) as envs:
            for episode in range(self.n_episodes):
                observations = self._begin(envs, tasks.T.copy(), episode)
                running = np.ones(len(tasks), bool)
                for _ in range(self.max_steps):
                    actions = self.controller.act(solutions, observations)
                    observations, rewards, terminated, truncated, _ = envs.step(actions)
                    totals += rewards * running
                    running &= ~(terminated | truncated)
                    if not running.any():
                        break
        return totals * self.reward_scale / self.n_episodes
