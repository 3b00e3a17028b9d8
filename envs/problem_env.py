"""A problem as a one-step Gymnasium environment."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from ptme_gym.core.checks import Array, check_choice
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.envs.task_streams import NoiseStreams
from ptme_gym.evaluation.calls import results_of
from ptme_gym.problem.problem import Problem
from ptme_gym.problem.reward import FEASIBLE_FIRST, Reward

ProblemSource = Problem | Callable[..., Problem] | str

_ONLY_ROW = (0,)


class ResetNeeded(UsageError, gym.error.ResetNeeded):
    """``step`` or ``render`` was called with no task to act on."""


class CannotRender(UsageError, TypeError):
    """SB3's ``make_vec_env`` asks for a ``render_mode``, and after a TypeError does without."""


def build_problem(source: ProblemSource, arguments: dict[str, Any]) -> Problem:
    """A problem from a registry entry and the arguments of ``gym.make``."""
    builder: Any = load_env_creator(source) if isinstance(source, str) else source
    known = [] if isinstance(builder, Problem) else list(inspect.signature(builder).parameters)
    for name in set(arguments) - set(known):
        raise unknown_name("argument", name, known)
    return builder if isinstance(builder, Problem) else builder(**arguments)


def render_modes(problem: Problem, modes: list[str], asked: str | None) -> list[str]:
    """Those of an environment's modes that the problem has. Refuse to be asked for another."""
    draws = type(problem).picture is not Problem.picture
    if asked is not None:
        check_choice("render_mode", asked, tuple(modes))
        if not draws:
            raise CannotRender(
                f"{problem.name} cannot be drawn: leave out render_mode. "
                + (
                    "To watch a controller, use problem.make_env(task, render_mode=...)."
                    if hasattr(problem, "controller")
                    else "To draw it, subclass Problem and define picture()."
                )
            )
    return modes if draws else []


def chosen_task(options: dict[str, Any] | None) -> Any:
    """The task that ``reset``'s options name, or None."""
    if not options:
        return None
    for name in set(options) - {"task"}:
        if isinstance(name, str) and name.lower().startswith("task"):
            raise unknown_name("reset option", name, ["task"])
    return options.get("task")


class ProblemEnv(gym.Env[Array, Array]):
    """One episode is one evaluation.

    Observation space:
        The task, mapped linearly, or by its logarithm for ``Log`` bounds, onto ``Box(0, 1)``. A
        ``Choice`` has an entry for each label, in the order of their text, and one of them is 1.
        The task is uniformly random, or one of the problem's ``tasks``, unless
        ``reset(options={"task": ...})`` names it in the problem's own units.

    Action space:
        The solution, mapped linearly, or by its logarithm for ``Log`` bounds, onto ``Box(-1, 1)``.
        The largest of a ``Choice``'s entries picks the label. An action outside the box is clipped,
        and one that breaks a linear constraint is projected onto it.

    Reward:
        The fitness, or minus the fitness of a minimised problem. With limits, a positive and rising
        function of that if all are kept. Otherwise it is between -0.1 and 0, and the lower the
        further they are broken. Every step terminates.

    Info:
        ``task``, and after a step ``solution``, in own units. Also ``outputs``, a dict of any named
        outputs, and ``cost``, the sum of their excesses over their limits: 0 if all are kept.

    Arguments:
        ``render_mode``, and those of the problem, such as Arm's ``n_joints``. With
        ``reward="objective"`` the reward ignores the limits, for code that reads ``cost``.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 10}  # noqa: RUF012
    _adds_nothing = True  # so agents may call the problem's batched fitness directly

    def __init__(
        self,
        problem: ProblemSource,
        render_mode: str | None = None,
        reward: str = FEASIBLE_FIRST,
        **arguments: Any,
    ) -> None:
        self.problem = build_problem(problem, arguments)
        self.reward_of = Reward(self.problem, reward)
        modes = render_modes(self.problem, self.metadata["render_modes"], render_mode)
        self.metadata = {**self.metadata, "render_modes": modes}
        self.render_mode = render_mode
        self.observation_space = self.problem.gym_spaces.observation.box()
        self.action_space = self.problem.gym_spaces.action.box()
        self._task: Array | None = None
        self._solution: Array | None = None
        self._shown = np.empty(0)
        self._window: Any = None
        self._seeds = NoiseStreams(1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        source, task = self.problem.task_source, chosen_task(options)
        task = None if task is None else source.bounds.one(task)
        super().reset(seed=seed)
        self._seeds.restart(0, seed)
        if task is None:
            task = source.in_own_units(source.draw(self.np_random, 1))[0]
        self._task, self._solution = task, None
        self._shown = self._observation(task)
        return self._shown.copy(), {"task": task.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Evaluate an action. Stepping again without a reset evaluates the same task again."""
        task, problem = self._current_task("step"), self.problem
        solution = problem.gym_spaces.solution_of(action, task)
        results = results_of(problem, solution[None], task[None], self._seeds.take(_ONLY_ROW))
        self._solution = solution
        if self.render_mode == "human":
            self.render()
        info: dict[str, Any] = {"task": task.copy(), "solution": solution.copy(), "cost": 0.0}
        if results.outputs:
            info["cost"] = float(problem.output_spec.violation(results)[0])
            info["outputs"] = {name: values[0] for name, values in results.outputs.items()}
        return self._shown.copy(), self.reward_of.one(results), True, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        task = self._current_task("render")
        if self.render_mode == "rgb_array":
            return self.problem.picture(self._solution, task)
        from ptme_gym.envs.drawing import Window

        self._window = self._window or Window(self.problem.name)
        self._window.play(self.problem.frames(self._solution, task), self.metadata["render_fps"])
        return None

    def close(self) -> None:
        self.problem.close()
        if self._window:
            self._window.close()
            self._window = None

    def _current_task(self, method: str) -> Array:
        if self._task is None:
            raise ResetNeeded(f"Call reset() before {method}(): there is no task yet.")
        return self._task

    def _observation(self, task: Array) -> Array:
        return self.problem.gym_spaces.observation_of(task)
