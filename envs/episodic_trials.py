"""The few episodes that are run when an episodic problem is defined, before any agent has it.

They take random actions, the same ones every time.
"""

import copy
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import OwnGlobalRandom
from ptme_gym.envs.episodes import Simulator

# A force shows in a speed after one step, and in a position after two.
_GLANCE_STEPS = 2
# Near the ends of a task's range, as shares of it. The very ends are where simulators break.
_LOW, _MIDDLE, _HIGH = 0.02, 0.5, 0.98
# Two rows show whether a vector environment starts them all alike.
_VECTOR_ROWS = 2
# Enough for deviations within about a fifth, on tasks from all over the box.
STATISTICS_EPISODES = 20
# A deviation below this share of the value itself is float32's rounding of a constant.
_CONSTANT = 1e-6
# A normal value's quantiles at one deviation below its mean, at it, and at one above.
_QUANTILES = (0.16, 0.5, 0.84)
# Where these span less than this share of the deviation, the outliers are the signal: a contact.
_SPARSE = 0.2


@dataclass(frozen=True)
class _Trial:
    observations: Array
    rewards: Array
    draws_in_steps: bool

    def matches(self, other: "_Trial") -> bool:
        pairs = ((self.observations, other.observations), (self.rewards, other.rewards))
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)


class Trials:
    """Runs the trials, and counts their ``steps``."""

    def __init__(self, simulator: Simulator, vectorized: bool) -> None:
        self._simulator, self._vectorized = simulator, vectorized
        self.steps = 0

    def statistics(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each observed value, estimated from quantiles.

        One episode in which a robot falls over would otherwise hide how it leans in the others.
        """
        tasks = self._simulator.tasks
        unit = np.random.default_rng(0).random((STATISTICS_EPISODES, tasks.dim))
        trials = [
            self._run(task, self._simulator.max_steps, seed)
            for seed, task in enumerate(tasks.from_unit(unit))
        ]
        seen = np.concatenate([trial.observations[:, 0] for trial in trials])
        if not np.isfinite(seen).all():
            raise UsageError(
                "Random actions led to observations with NaN or infinity, so they cannot be "
                "standardised. Pass standardize=(mean, deviation)."
            )
        low, median, high = np.quantile(seen, _QUANTILES, axis=0)
        sparse = high - low < _SPARSE * seen.std(axis=0)
        mean = np.where(sparse, seen.mean(axis=0), median)
        deviation = np.where(sparse, seen.std(axis=0), (high - low) / 2)
        return mean, np.where(deviation > _CONSTANT * np.abs(mean), deviation, 1.0)

    def faults(self, vary_start_states: bool) -> list[str]:
        """What would make results on this environment mislead."""
        try:
            return list(self._faults(vary_start_states))
        except Exception:  # evaluations will report it, with their task and on the user's terms
            return []

    def _faults(self, vary_start_states: bool) -> Iterator[str]:
        first = self._run(self._task(0, _MIDDLE), _GLANCE_STEPS)
        if not first.matches(self._run(self._task(0, _MIDDLE), _GLANCE_STEPS)):
            self._simulator.renew()  # so that its noise begins where it would without the trials
            yield (
                "Two episodes with the same seed, task and actions differ. So a seed will not fix "
                "a run, and workers may replay each other's noise. Draw all noise from "
                "self.np_random, and call super().reset(seed=seed)."
            )
            return
        if first.draws_in_steps and not vary_start_states:
            yield (
                "Its steps are noisy, and every evaluation replays the same noise, which a "
                "controller can learn by heart. Pass vary_start_states=True for fresh noise."
            )
        if not np.array_equal(first.observations[0, 0], first.observations[0, -1]):
            yield (
                "Its vector environment starts each row differently, so a fitness depends on its "
                "place in a batch. Give reset_options that fix the start, or vectorized=False."
            )
        tasks = self._simulator.tasks
        idle = [tasks.names[s] for i, s in enumerate(tasks.free) if not self._has_effect(i, first)]
        if idle:
            yield (
                f"{' and '.join(idle)} had no effect on a whole episode of random actions, so "
                "the tasks may all be the same one. Perhaps the environment reads the value only "
                "when it is made, or overwrites it in reset(). Pass a set_task(env, task) that "
                "also updates what follows from it."
            )

    def _has_effect(self, side: int, middle: _Trial) -> bool:
        """Most tasks show at a glance. Only the others cost two whole episodes."""
        if not middle.matches(self._run(self._task(side, _HIGH), _GLANCE_STEPS)):
            return True
        low, high = (
            self._run(self._task(side, end), self._simulator.max_steps) for end in (_LOW, _HIGH)
        )
        return not low.matches(high)

    def _task(self, side: int, share: float) -> Array:
        """The middle task, with one side moved to a share of its range."""
        unit = np.full((1, self._simulator.tasks.dim), _MIDDLE)
        unit[0, side] = share
        return self._simulator.tasks.from_unit(unit)[0]

    def _run(self, task: Array, n_steps: int, seed: int = 0) -> _Trial:
        simulator, rows = self._simulator, _VECTOR_ROWS if self._vectorized else 1
        source: Any = nullcontext(simulator.env)
        if self._vectorized:
            source, task = closing(simulator.make_vector(rows)), np.tile(task, (rows, 1))
        with source as env, OwnGlobalRandom(seed).swapped():
            actions = copy.deepcopy(env.action_space)
            actions.seed(seed)
            seen, rewards, draws = [simulator.begin(env, task, seed).astype(float)], [], False
            generator = env.unwrapped.np_random.bit_generator
            after_reset = generator.state
            for _ in range(min(n_steps, simulator.max_steps)):
                observation, reward, terminated, truncated, _ = env.step(actions.sample())
                self.steps += rows
                seen.append(np.array(observation, float))
                rewards.append(np.array(reward, float))
                if np.any(terminated) or np.any(truncated):
                    break
                draws = generator.state != after_reset
        return _Trial(np.reshape(seen, (len(seen), rows, -1)), np.array(rewards), draws)
