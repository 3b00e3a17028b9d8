"""A problem as a Gymnasium vector environment, with one batched call of the fitness a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ptme_gym.core.checks import Array, check_choice, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.envs.problem_env import ProblemSource, ResetNeeded, build_problem, chosen_task
from ptme_gym.envs.task_streams import TaskStreams, check_reset_mask, check_seeds
from ptme_gym.evaluation.calls import results_of
from ptme_gym.evaluation.noise import EpisodeSeeds
from ptme_gym.spaces.bounds import Bounds


class ProblemVectorEnv(VectorEnv[Array, Array, Array]):
    """Every step evaluates, and returns the observations of new random tasks.

    This is Gymnasium's same-step autoreset. Under its default, next-step autoreset, every second
    step of a one-step environment would be a dummy with reward 0. The evaluated observations are
    in ``info["final_obs"]``. ``reset(options={"task": ...})`` takes one task or one for each.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "autoreset_mode": AutoresetMode.SAME_STEP,
        "render_modes": ["rgb_array"],
        "render_fps": 10,
    }
    _adds_nothing = True  # so agents may call the problem's batched fitness directly

    def __init__(
        self,
        problem: ProblemSource,
        num_envs: int = 1,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, ("rgb_array",))
        self.num_envs = check_int("num_envs", num_envs)
        self.problem = build_problem(problem, arguments)
        self.render_mode = render_mode
        self.single_observation_space = self.problem.gym_spaces.observation.box()
        self.single_action_space = self.problem.gym_spaces.action.box()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._tasks: Array | None = None
        self._streams = TaskStreams(self.num_envs, self.problem.task_bounds.dim)
        self._noise = EpisodeSeeds(self.num_envs)
        self._shown: dict[int, tuple[Array | None, Array]] = {}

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
                self._noise.restart(seeds + row if isinstance(seeds, int) else seeds[row], row)
        tasks = np.empty((self.num_envs, len(bounds))) if self._tasks is None else self._tasks
        tasks[mask] = self._random_tasks(mask) if chosen is None else chosen[mask]
        self._tasks = tasks
        if self.render_mode:
            self._shown |= {row: (None, tasks[row].copy()) for row in np.flatnonzero(mask).tolist()}
        observations = self.problem.gym_spaces.observations(tasks)
        return observations, {"task": tasks.copy(), "_task": mask.copy()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._tasks is None:
            raise ResetNeeded("Call reset() before step(): there are no tasks yet.")
        spaces, tasks = self.problem.gym_spaces, self._tasks
        solutions = spaces.solutions(self._one_each(spaces.action, actions, clip=True), tasks)
        results = results_of(self.problem, solutions, tasks, self._noise.take())
        rewards = self.problem.reward_sign * results.fitness
        found: dict[str, Any] = {"cost": self.problem.output_spec.violation(results)}
        if results.outputs:
            found["outputs"] = self._info(**results.outputs)
        if self.render_mode:
            self._shown = dict(enumerate(zip(solutions, tasks, strict=True)))
        ended = np.ones(self.num_envs, bool)
        self._tasks = self._random_tasks(ended)
        info = self._info(
            task=self._tasks.copy(),
            final_obs=spaces.observations(tasks),
            final_info=self._info(task=tasks, solution=solutions, **found),
        )
        return spaces.observations(self._tasks), rewards, ended, ~ended, info

    def render(self) -> tuple[Any, ...] | None:
        """A picture of each evaluation of the last step."""
        if self.render_mode is None:
            return None
        return tuple(self.problem.picture(*shown) for shown in self._shown.values())

    def close_extras(self, **kwargs: Any) -> None:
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

    def _info(self, /, **entries: Any) -> dict[str, Any]:
        """Gymnasium pairs each entry with a mask of the environments that have it."""
        return {**entries, **{f"_{key}": np.ones(self.num_envs, bool) for key in entries}}
