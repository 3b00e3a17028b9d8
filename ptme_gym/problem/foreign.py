"""Turn whatever an agent is given (a Problem, an environment or an id) into a Problem."""

import warnings
import zlib
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import Refusal, UsageError, unknown_name
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

EnvLike = Problem | gym.Env[Any, Any] | str

_ADAPTER_HINT = (
    "For an ordinary multi-step environment, build a problem with ptme_gym.episodic_problem()."
)


def as_problem(env: EnvLike) -> Problem:
    """The problem behind ``env``. Wrappers that could change anything stay in the path."""
    if isinstance(env, Problem):
        return env
    if isinstance(env, str):
        env = make_env(env)
    inner: Any = env
    if hasattr(env, "num_envs") and "envs" in vars(env):
        env = inner = inner.envs[0]  # one copy of a vector environment has no dummy autoreset steps
    while type(inner) in (OrderEnforcing, PassiveEnvChecker):
        inner = inner.env
    if vars(type(inner)).get("_adds_nothing"):  # our own face, and not a subclass of it
        return inner.problem
    if not isinstance(env, gym.Env):
        raise UsageError(
            f"Expected a Problem, one Gymnasium environment or its id, got {type(env).__name__}. "
            "Wrap a function as Problem(fitness, solution_bounds, task_bounds)."
        )
    return EnvProblem(env)


def make_env(env_id: str, **kwargs: Any) -> gym.Env[Any, Any]:
    """``gym.make``, with the nearest ids in the error for an unknown one."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            import_module(module)
        except ImportError as error:
            raise UsageError(
                f"Cannot import {module!r} for {env_id} ({error}). Install it or put it on "
                "PYTHONPATH."
            ) from None
    if name not in gym.registry and not any(spec.name == name for spec in gym.registry.values()):
        ours = [known for known in gym.registry if known.startswith("PTME")]
        others = [known for known in gym.registry if known[:3].lower() == name[:3].lower()]
        raise unknown_name("environment id", name, ours + others)
    try:
        return gym.make(name, **kwargs)
    except gym.error.Error as error:
        raise UsageError(f"Cannot make {env_id}: {error}") from None


class EnvProblem(Problem):
    """Someone else's one-step environment: observations are tasks, and actions are solutions.

    A wrapper around one of our own environments keeps that problem's names and units if it keeps
    the spaces. A few resets, which are not evaluations, show whether tasks can be chosen.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        observation = _bounds(name, "observation", env.observation_space)
        action = _bounds(name, "action", env.action_space)
        inner = getattr(env.unwrapped, "problem", None)
        same_spaces = (env.observation_space, env.action_space) == (
            env.unwrapped.observation_space,
            env.unwrapped.action_space,
        )
        self.inner = inner if isinstance(inner, Problem) and same_spaces else None
        if self.inner:
            super().__init__(
                self._episode,
                self.inner.solution_bounds,
                self.inner.task_bounds,
                name=name,
                n_test_tasks=self.inner.n_test_tasks,
                n_policy_tests=min(3, self.inner.n_policy_tests),
            )
        else:
            super().__init__(self._episode, _pairs(action), _pairs(observation), name=name)
        self.gym_spaces = Spaces(self.task_bounds, self.solution_bounds, observation, action)
        self._env = env
        self._dealt: Array | None = None
        self.deals_tasks = not self._honours_tasks()
        if ((env.spec and env.spec.max_episode_steps) or 1) > 1 and self.deals_tasks:
            self.deal_task(0)  # such an environment is most likely multi-step: refuse it now
            self._step(self.solution_bounds.from_unit(np.full(len(action), 0.5)))

    def _honours_tasks(self) -> bool:
        probes = np.random.default_rng(0).random((3, len(self.task_bounds)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return all(self._begin(task) for task in self.task_bounds.from_unit(probes))
        except Exception:  # it has no such option
            return False

    def _begin(self, task: Array) -> bool:
        """Reset to a task, and say whether the observation shows that task."""
        shown = task if self.inner else task.reshape(self.gym_spaces.observation.shape)
        seed = zlib.crc32(task.tobytes())
        observation, _ = self._env.reset(seed=seed, options={"task": shown.copy()})
        wanted = self.gym_spaces.observations(task[None])[0]
        error = np.abs(np.ravel(observation) - wanted.ravel())
        return bool((error <= 1e-5 * self.gym_spaces.observation.width).all())

    def deal_task(self, seed: int) -> Array:
        observation, _ = self._env.reset(seed=seed)
        self._dealt = self.gym_spaces.tasks(self.gym_spaces.observation.one(observation))[0]
        return self._dealt

    def _episode(self, solution: Array, task: Array) -> Any:
        if not self.deals_tasks:
            if not self._begin(task):
                raise RuntimeError("reset() showed another task than the one asked for")
        elif self._dealt is None or not np.allclose(task, self._dealt, rtol=1e-9, atol=1e-12):
            raise Refusal(f"{self.name} deals its own tasks, and cannot evaluate a chosen one.")
        return self._step(solution)

    def _step(self, solution: Array) -> Any:
        self._dealt = None
        action = self.gym_spaces.actions(solution[None], self._env.action_space.dtype)[0]
        _, reward, terminated, truncated, _ = self._env.step(action)
        if not (terminated or truncated):
            raise Refusal(f"{self.name} is multi-step: one step did not end it. {_ADAPTER_HINT}")
        return reward


def _pairs(bounds: Bounds) -> Array:
    return np.column_stack([bounds.low, bounds.high])


def _bounds(name: str, kind: str, space: gym.Space[Any]) -> Bounds:
    if not (isinstance(space, Box) and space.is_bounded() and space.dtype.kind == "f"):
        raise UsageError(
            f"{name} must be a one-step environment with bounded Box spaces of floats, but its "
            f"{kind} space is {space}. {_ADAPTER_HINT}"
        )
    return Bounds.of_box(kind, space)
