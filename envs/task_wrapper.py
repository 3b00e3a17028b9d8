"""An episodic problem's own environment, to run step by step."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.envs.problem_env import chosen_task

# Keeps the draws of tasks apart from the environment's own, which start from the same seed.
_TASK_STREAM = 1


class TaskWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Begins and ends each episode as an evaluation does.

    Observation space:
        With a fixed ``task``, the environment's. Without, its flattened observation and then the
        task as the problem's one-step environment shows it, in 0..1.

    Info:
        After a reset, ``task`` in own units.

    Arguments:
        ``arguments`` are those with which ``env`` was made.
    """

    def __init__(
        self, env: gym.Env[Any, Any], problem: Any, task: Array | None, arguments: dict[str, Any]
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, problem=problem, task=task, arguments=arguments, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self.episodic_problem, self._simulator = problem, problem.episodes.simulator
        self._fixed, self._arguments = task, arguments
        self._rng, self._n_steps = np.random.default_rng(), 0
        self._codes = np.empty(0)
        if task is None:
            self.observation_space = problem.step_observations
        else:
            self._simulator.apply(env, task)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The wrapped environment's, with this wrapper and the limit on steps that holds."""
        if (spec := super().spec) is None:
            return None
        limit = self._simulator.max_steps
        return replace(spec, max_episode_steps=min(spec.max_episode_steps or limit, limit))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        simulator, task = self._simulator, self._next_task(seed, options)
        if simulator.compounds:
            old, self.env = self.env, simulator.make(**self._arguments)
            self.env.np_random = old.np_random
            old.close()
        simulator.apply(self.env, task)
        options = {name: value for name, value in (options or {}).items() if name != "task"}
        options = {**(simulator.reset_options or {}), **options}
        observation, info = self.env.reset(seed=seed, options=options or None)
        self._codes, self._n_steps = self.episodic_problem.gym_spaces.observations(task)[0], 0
        return self._shown(observation), {"task": task.copy(), **info}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._n_steps += 1
        truncated = truncated or self._n_steps >= self._simulator.max_steps
        return self._shown(observation), reward, terminated, truncated, info

    def _next_task(self, seed: int | None, options: dict[str, Any] | None) -> Array:
        source, named = self.episodic_problem.task_source, chosen_task(options)
        if self._fixed is not None:
            if named is not None:
                raise UsageError("This environment has a fixed task: call make_env() without one.")
            return self._fixed
        task = None if named is None else source.bounds.one(named)
        if seed is not None:
            self._rng = np.random.default_rng([seed, _TASK_STREAM])
        return source.in_own_units(source.draw(self._rng, 1))[0] if task is None else task

    def _shown(self, observation: Any) -> Any:
        if self._fixed is not None:
            return observation
        parts = (np.ravel(observation), self._codes)
        return np.concatenate(parts, dtype=self.observation_space.dtype, casting="unsafe")
