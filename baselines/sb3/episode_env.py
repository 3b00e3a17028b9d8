"""The environment through which SB3 spends an agent's budget, step by step."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ptme_gym.baselines.sb3.trainer import BudgetSpent
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import FitnessError
from ptme_gym.envs.episodes import STEPS
from ptme_gym.evaluation.calls import raised
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.shipment import too_slow
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop


class Step(NamedTuple):
    """What a step gave, or a reset."""

    observation: Array
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False


class _Failure(Exception):
    """An episode cannot go on. The message says why."""


class _Evaluation:
    """The episodes of one row of the record: the task and seeds that the row has for any agent."""

    def __init__(self, agent: Agent, space: Any) -> None:
        problem: Any = agent.problem
        row, source = len(agent._record), problem.task_source
        self.task = source.in_own_units(source.draw(np.random.default_rng([agent.seed, row]), 1))
        #: The seeds of the episodes that are still to begin.
        self.seeds = problem.episodes.seeds(Seeds(agent.seed)[row])
        self.total, self.n_steps = 0.0, 0
        self._simulator, self._dtype = problem.episodes.simulator, space.dtype
        self._flat = problem.episodes.network.observations
        self._codes = problem.gym_spaces.observations(self.task)[0]
        if space.shape == self._flat.box.shape:  # the task is hidden
            self._codes = self._codes[:0]
        self._timeout, self._seconds = agent._options.timeout, 0.0

    def reset(self) -> Step:
        return self._checked(self._reset)

    def step(self, action: Any) -> Step:
        self.n_steps += 1
        step = self._checked(self._simulator.session.step, action)
        self.total += step.reward
        return step

    def _reset(self) -> tuple[Any, ...]:
        observation, _ = self._simulator.session.begin(self.task[0], self.seeds.pop(0))
        return observation, 0, False, False

    def _checked(self, call: Callable[..., Any], *arguments: Any) -> Step:
        began = time.monotonic()
        try:
            observation, reward, terminated, truncated, *_ = call(*arguments)
            parts = (self._flat.one(observation), self._codes)
            shown = np.concatenate(parts, dtype=self._dtype, casting="unsafe")
            step = Step(shown, float(reward), bool(terminated), bool(truncated))
        except Exception as error:
            raise _Failure(raised(error)) from error
        self._seconds += time.monotonic() - began
        if not (math.isfinite(step.reward) and np.isfinite(shown).all()):
            raise _Failure("gave NaN or infinity as a reward or an observation")
        if self._timeout is not None and self._seconds > self._timeout:
            raise _Failure(too_slow(self._timeout))
        return step


class EpisodeEnv(gym.Env[Array, Any]):
    """Runs evaluations one after another, and records each as it ends. Only then can a run stop.

    All that it gave since the last ``mark`` is kept on a tape. After ``rewind`` the tape is played
    again, so a rollout that a stop cut short goes on without another step of the simulator.
    """

    def __init__(self, agent: Agent, observations: Any, actions: Any) -> None:
        self.observation_space, self.action_space = observations, actions
        self.loop: Loop
        #: Stands for the loop's ``add``.
        self.add: Callable[[Array, Array, Outcomes], None]
        self.tape: list[Step] = []
        self._agent, self._cursor = agent, 0
        #: The last that SB3 was given, and whether that began an episode.
        self._last, self._is_new = Step(np.zeros(observations.shape, observations.dtype)), False
        self._under_way: _Evaluation | None = None

    def mark(self) -> dict[str, Any]:
        """Forget the tape so far. Return what ``rewind`` needs to come back here."""
        del self.tape[: self._cursor]
        self._cursor = 0
        return {"observation": self._last.observation, "is_new": self._is_new}

    def rewind(self, mark: dict[str, Any]) -> None:
        """Go back to the last mark."""
        self._cursor, self._under_way = 0, None
        self._last, self._is_new = Step(mark["observation"]), mark["is_new"]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if not self._is_new:  # some algorithms reset twice
            if self._cursor == len(self.tape):
                self.tape.append(self._begin())
            self._play(is_new=True)
        return self._last.observation, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._cursor == len(self.tape):
            self._take_step(action)
        self._play(is_new=False)
        observation, reward, terminated, truncated = self._last
        return observation, self._agent.problem.reward_sign * reward, terminated, truncated, {}

    def _play(self, *, is_new: bool) -> None:
        self._last, self._is_new = self.tape[self._cursor], is_new
        self._cursor += 1

    def _begin(self) -> Step:
        while self.loop.remaining:
            if self._under_way is None:
                self._under_way = _Evaluation(self._agent, self.observation_space)
            try:
                return self._under_way.reset()
            except _Failure as failure:
                self._fail_unless_skipping(self._under_way, failure)
                self._record(self._under_way, math.nan, failure)
        raise BudgetSpent

    def _take_step(self, action: Any) -> None:
        """Add a step to the tape, before anything that may save the agent."""
        if (evaluation := self._under_way) is None:  # an error ended the run inside this episode
            self.tape.append(Step(self._last.observation, truncated=True))
            return
        try:
            self.tape.append(step := evaluation.step(action))
        except _Failure as failure:
            self._fail_unless_skipping(evaluation, failure)
            self.tape.append(Step(self._last.observation, self._penalty(evaluation), True))
            self._record(evaluation, math.nan, failure)
        else:
            if (step.terminated or step.truncated) and not evaluation.seeds:
                self._record(evaluation, evaluation.total * self._fitness_per_reward)

    @property
    def _fitness_per_reward(self) -> float:
        episodes = self._agent.problem.episodes  # type: ignore[attr-defined]
        return episodes.reward_scale / episodes.n_episodes

    def _penalty(self, evaluation: _Evaluation) -> float:
        """The last reward of a failed evaluation, which makes it no better than the worst."""
        sign, fitness = self._agent.problem.reward_sign, self._agent._record.fitness
        shortfalls = sign * (
            fitness[~np.isnan(fitness)] / self._fitness_per_reward - evaluation.total
        )
        return sign * shortfalls.min(initial=0.0)

    def _fail_unless_skipping(self, evaluation: _Evaluation, failure: _Failure) -> None:
        if self._agent._options.on_error == "raise":
            problem, task = self._agent.problem, evaluation.task[0]
            message = (
                f"An episode of {problem.name} {failure}.\n"
                f"  task: {problem.task_bounds.describe(task)}\n"
                'Earlier evaluations are kept. Mend the environment, or pass on_error="skip" '
                "(--on-error skip) to count such evaluations as failed and go on."
            )
            self.loop.fail(FitnessError(message, task, self._no_solution()[0]))

    def _record(
        self, evaluation: _Evaluation, fitness: float, failure: _Failure | None = None
    ) -> None:
        self._under_way = None
        results = Outcomes(np.array([fitness]), {STEPS: np.array([float(evaluation.n_steps)])})
        if failure:
            results.reasons = np.array([str(failure)], object)
        self.add(evaluation.task, self._no_solution(), results)

    def _no_solution(self) -> Array:
        return np.full((1, len(self._agent.problem.solution_bounds)), np.nan)
