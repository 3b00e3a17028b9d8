"""Turn whatever an agent is given (a Problem, an environment or an id) into a Problem."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import Refusal, UsageError, unknown_name
from ptme_gym.evaluation.noise import evaluation_seed
from ptme_gym.evaluation.outputs import OutputSpec
from ptme_gym.problem.foreign_spaces import (
    ADAPTER_HINT,
    may_take_steps,
    usable_bounds,
    warn_if_loose,
)
from ptme_gym.problem.problem import Problem
from ptme_gym.problem.reward import OBJECTIVE, Reward
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

EnvLike = Problem | gym.Env[Any, Any] | str

_REWARD = "reward"
# So many resets show how much of the observation box the tasks really fill.
_SURVEY_RESETS = 12
# An observation shows a task if it is within this share of the side. It may also have passed
# through float32, but a side that this would blur further proves nothing.
_TASK_TOLERANCE, _FLOAT32_ROUNDING, _MAX_ROUNDING = 1e-5, 2e-7, 1e-2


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


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps; of a vector environment, the first copy."""
    while not (env is None or isinstance(env, Problem | str)):
        yield env
        inside = getattr(env, "__dict__", {})
        env = inside["envs"][0] if "envs" in inside else inside.get("venv", inside.get("env"))


def own_problem(layer: Any) -> Problem | None:
    """The problem of one of our own environments: a one-step one, or one from ``make_env``."""
    if vars(type(layer)).get("_adds_nothing"):
        return layer.problem
    return getattr(layer, "__dict__", {}).get("episodic_problem")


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
        observation = usable_bounds(name, "observation", env)
        action = usable_bounds(name, "action", env)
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
                n_test_tasks=self.inner.given_test_tasks,
                n_policy_tests=min(3, self.inner.n_policy_tests),
            )
            self.head_start, self.task_source = self.inner.head_start, self.inner.task_source
            # The reward is the fitness here, and the info has the other outputs.
            if limits := self.inner.output_spec.to_json().get("constraints"):
                self.output_spec = OutputSpec(_REWARD, limits)
        else:
            solutions = Bounds("solution", env.action_space)
            super().__init__(
                self._episode, solutions, Bounds("task", env.observation_space), name=name
            )
        linear = self.inner.gym_spaces.linear if self.inner else None
        self.gym_spaces = Spaces(
            self.task_bounds, self.solution_bounds, observation, action, linear
        )
        self.env = env
        self._dealt: Array | None = None
        # A plain reset comes first: Gymnasium's checker does not survive a first one that raises.
        seeds = range(1 if self.inner else _SURVEY_RESETS)
        shown = np.array([np.ravel(env.reset(seed=seed)[0]) for seed in seeds])
        self.deals_tasks = not self._honours_tasks()
        if may_take_steps(env) and self.deals_tasks:
            self.deal_task(0)  # such an environment is most likely multi-step: refuse it now
            self._step(self.solution_bounds.from_unit(np.full(self.solution_bounds.dim, 0.5)))
        warn_if_loose(name, observation, shown)

    def _honours_tasks(self) -> bool:
        probes = self.task_source.in_own_units(self.task_source.draw(np.random.default_rng(0), 3))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return all(self._begin(task, 0) for task in probes)
        except Exception:  # it has no such option
            return False

    def _begin(self, task: Array, seed: int) -> bool:
        """Reset to a task, and say whether the observation shows that task."""
        shown = task if self.inner else task.reshape(self.gym_spaces.observation.shape)
        observation, _ = self.env.reset(seed=seed, options={"task": shown.copy()})
        wanted = self.gym_spaces.observations(task[None])[0]
        error, box = np.abs(np.ravel(observation) - wanted.ravel()), self.gym_spaces.observation
        rounding = np.minimum(_FLOAT32_ROUNDING * np.abs(wanted.ravel()), _MAX_ROUNDING * box.width)
        return bool((error <= _TASK_TOLERANCE * box.width + rounding).all())

    def deal_task(self, seed: int) -> Array:
        observation, _ = self.env.reset(seed=seed)
        self._dealt = self.gym_spaces.tasks(self.gym_spaces.observation.one(observation))[0]
        return self._dealt

    def _episode(self, solution: Array, task: Array) -> Any:
        if not self.deals_tasks:
            if not self._begin(task, evaluation_seed()):
                raise RuntimeError("reset() showed another task than the one asked for")
        elif self._dealt is None or not np.allclose(task, self._dealt, rtol=1e-9, atol=1e-12):
            raise Refusal(f"{self.name} deals its own tasks, and cannot evaluate a chosen one.")
        return self._step(solution)

    def _step(self, solution: Array) -> Any:
        self._dealt = None
        action = self.gym_spaces.actions(solution[None])[0]
        with self._paying_the_objective():
            _, reward, terminated, truncated, info = self.env.step(action)
        if not (terminated or truncated):
            raise Refusal(f"{self.name} is multi-step: one step did not end it. {ADAPTER_HINT}")
        return {**info["outputs"], _REWARD: reward} if self.output_spec.is_named else reward

    @contextmanager
    def _paying_the_objective(self) -> Iterator[None]:
        """Agents read the limits from the info, so the wrappers get the bare objective."""
        face: Any = self.env.unwrapped
        usual = getattr(face, "reward_of", None)
        if self.inner is None or usual is None:
            yield
            return
        face.reward_of = Reward(self.inner, OBJECTIVE)
        try:
            yield
        finally:
            face.reward_of = usual
