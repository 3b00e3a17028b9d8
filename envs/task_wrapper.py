"""An episodic problem's own environment, to run step by step."""

from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.envs.problem_env import chosen_task
from ptme_gym.envs.simulator import Session

# Keeps the draws of tasks apart from the environment's own, which start from the same seed.
_TASK_STREAM = 1


class TaskWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Begins and ends each episode as an evaluation does.

    Observation space:
        The environment's. With ``observe_task``, its flattened observation and then the task as
        the problem's one-step environment shows it, in 0..1.

    Info:
        After a reset, ``task`` in own units.

    Arguments:
        ``task`` is that of every episode, or None to draw one for each. ``arguments`` are those
        with which ``env`` was made.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        problem: Any,
        task: Array | None,
        observe_task: bool,
        arguments: dict[str, Any],
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            problem=problem,
            task=task,
            observe_task=observe_task,
            arguments=arguments,
            _disable_deepcopy=True,
        )
        simulator = problem.episodes.simulator
        self._session = Session(simulator, partial(simulator.make, **arguments), env)
        if task is not None:
            self._session.set_task(task)
        gym.Wrapper.__init__(self, self._session.env)
        self.episodic_problem, self.observes_task = problem, observe_task
        self._fixed, self._rng = task, np.random.default_rng()
        self._codes = np.empty(0)
        # Their generators outlast a change of the environment.
        self.observation_space = (
            problem.step_observations if observe_task else env.observation_space
        )
        self.action_space = env.action_space

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The wrapped environment's, with this wrapper and the limit on steps that holds."""
        if (spec := super().spec) is None:
            return None
        limit = self.episodic_problem.episodes.simulator.step_limit
        return replace(spec, max_episode_steps=min(spec.max_episode_steps or limit, limit))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        task = self._next_task(seed, options)
        options = {name: value for name, value in (options or {}).items() if name != "task"}
        self._session.set_task(task, seed)
        self.env = self._session.env
        observation, info = self._session.reset(seed, options)
        self._codes = self.episodic_problem.gym_spaces.observations(task)[0]
        return self._shown(observation), {"task": task.copy(), **info}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._session.step(action)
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
        if not self.observes_task:
            return observation
        parts = self.episodic_problem.episodes.network.observations.one(observation), self._codes
        return np.concatenate(parts, dtype=self.observation_space.dtype, casting="unsafe")
