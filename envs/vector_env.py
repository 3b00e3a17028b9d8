"""A problem as a Gymnasium vector environment, with one batched call of the fitness a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ptme_gym.core.checks import Array, check_choice, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.envs.problem_env import (
    ProblemSource,
    ResetNeeded,
    build_problem,
    chosen_task,
    render_modes,
)
from ptme_gym.envs.task_streams import NoiseStreams, TaskStreams, check_reset_mask, check_seeds
from ptme_gym.evaluation.calls import results_of
from ptme_gym.problem.reward import FEASIBLE_FIRST, Reward
from ptme_gym.spaces.bounds import Bounds


class ProblemVectorEnv(VectorEnv[Array, Array, Array]):
    """Copies of ``ProblemEnv`` that step as those of Gymnasium's ``SyncVectorEnv`` do.

    ``reset(options={"task": ...})`` takes one task or one for each.

    Arguments:
        Those of ``ProblemEnv``, and ``autoreset_mode``. Under Gymnasium's default, "NextStep",
        which its wrappers expect, every second step only resets: it evaluates nothing, and its
        reward is 0. Under "SameStep" every step evaluates, and has the evaluated observations in
        ``info["final_obs"]`` and their info in ``info["final_info"]``.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": ["rgb_array"],
        "render_fps": 10,
    }
    _adds_nothing = True  # so agents may call the problem's batched fitness directly

    def __init__(
        self,
        problem: ProblemSource,
        num_envs: int = 1,
        render_mode: str | None = None,
        reward: str = FEASIBLE_FIRST,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, tuple(one.value for one in AutoresetMode))
        self._mode = AutoresetMode(mode)
        self.num_envs = check_int("num_envs", num_envs)
        self.problem = build_problem(problem, arguments)
        self.reward_of = Reward(self.problem, reward)
        modes = render_modes(self.problem, self.metadata["render_modes"], render_mode)
        self.metadata = {**self.metadata, "render_modes": modes, "autoreset_mode": self._mode}
        self.render_mode = render_mode
        self.single_observation_space = self.problem.gym_spaces.observation.box()
        self.single_action_space = self.problem.gym_spaces.action.box()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._tasks: Array | None = None
        #: The rows whose task has been evaluated.
        self._ended = np.zeros(self.num_envs, bool)
        self._shown: dict[int, tuple[Array | None, Array]] = {}
        self._streams = TaskStreams(self.num_envs, self.problem.task_bounds.dim)
        self._noise = NoiseStreams(self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Give new tasks to all rows, or to those of ``options["reset_mask"]``.

        ``seed`` is one for the whole environment, or a list with one or None for each row.
        """
        seeds = check_seeds(seed, self.num_envs)
        mask = check_reset_mask((options or {}).get("reset_mask"), self.num_envs)
        bounds, chosen = self.problem.task_bounds, chosen_task(options)
        if chosen is not None:
            rows, single = bounds.rows(chosen)
            chosen = np.tile(rows, (self.num_envs, 1)) if single else self._one_each(bounds, rows)
        if self._tasks is None and not mask.all():
            raise ResetNeeded(
                "Call reset() without a reset_mask first: the other rows have no task."
            )

        if isinstance(seeds, int) and mask.all():
            super().reset(seed=seeds)
        self._streams.seed(self.np_random, seeds, mask)
        if seeds is not None:
            for row in np.flatnonzero(mask).tolist():
                self._noise.restart(row, seeds + row if isinstance(seeds, int) else seeds[row])
        tasks = np.empty((self.num_envs, len(bounds))) if self._tasks is None else self._tasks
        tasks[mask] = self._random_tasks(mask) if chosen is None else chosen[mask]
        self._tasks = tasks
        self._ended = self._ended & ~mask
        self._show(mask, tasks[mask])
        return self.problem.gym_spaces.observations(tasks), _info(mask, task=tasks[mask])

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._tasks is None:
            raise ResetNeeded("Call reset() before step(): there are no tasks yet.")
        spaces, tasks = self.problem.gym_spaces, self._tasks
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded("Every step ends an episode: call reset() before the next step().")
        actions = self._one_each(spaces.action, actions, clip=True)
        due = self._ended
        ended = ~due
        rewards = np.zeros(self.num_envs)
        info: dict[str, Any] = {}
        if ended.any():
            rewards[ended], info = self._evaluate(actions[ended], tasks[ended], ended)
        if due.any():
            tasks[due] = self._random_tasks(due)
            self._show(due, tasks[due])
        if self._mode is AutoresetMode.SAME_STEP:
            final = info | _info(ended, task=tasks)
            info = _info(ended, final_obs=spaces.observations(tasks), final_info=final)
            tasks[:] = self._random_tasks(ended)
        else:
            self._ended = ended.copy()
        info |= _info(np.ones(self.num_envs, bool), task=tasks)
        return spaces.observations(tasks), rewards, ended, np.zeros(self.num_envs, bool), info

    def _evaluate(self, actions: Array, tasks: Array, mask: Array) -> tuple[Array, dict[str, Any]]:
        """The rewards of the rows in ``mask``, and their info."""
        solutions = self.problem.gym_spaces.solutions(actions, tasks)
        seeds = self._noise.take(np.flatnonzero(mask).tolist())
        results = results_of(self.problem, solutions, tasks, seeds)
        self._show(mask, tasks, solutions)
        found: dict[str, Any] = {"cost": self.problem.output_spec.violation(results)}
        if results.outputs:
            found["outputs"] = _info(mask, **results.outputs)
        return self.reward_of(results), _info(mask, solution=solutions, **found)

    def render(self) -> tuple[Any, ...] | None:
        """A picture of each row's last evaluation, or of its task after a reset."""
        if self.render_mode is None:
            return None
        return tuple(self.problem.picture(*shown) for shown in self._shown.values())

    def _show(self, mask: Array, tasks: Array, solutions: Array | None = None) -> None:
        for place, row in enumerate(np.flatnonzero(mask).tolist() if self.render_mode else ()):
            self._shown[row] = None if solutions is None else solutions[place], tasks[place]

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "problem"):  # Gymnasium also closes one whose making failed
            self.problem.close()

    def _one_each(self, bounds: Bounds, values: Any, *, clip: bool = False) -> Array:
        rows, single = bounds.rows(values, clip=clip)
        if single or len(rows) != self.num_envs:
            raise UsageError(
                f"The {bounds.kind}s have shape {np.shape(values)}; give one for each environment, "
                f"shape {(self.num_envs, len(bounds))}."
            )
        return rows

    def _random_tasks(self, mask: Array) -> Array:
        source = self.problem.task_source
        return source.in_own_units(source.place(self._streams.draw(self.np_random, mask)))


def _info(mask: Array, /, **entries: Any) -> dict[str, Any]:
    """Entries of the rows in ``mask`` as Gymnasium has them: with 0 for the others, and a mask."""
    info = {}
    for key, values in entries.items():
        info[key] = values
        if not isinstance(values, dict):
            info[key] = np.zeros((len(mask), *values.shape[1:]), values.dtype)
            info[key][mask] = values
        info[f"_{key}"] = mask.copy()
    return info
