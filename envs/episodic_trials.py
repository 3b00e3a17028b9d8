"""The few episodes that are run when an episodic problem is defined, before any agent has it.

They take random actions, the same ones every time.
"""

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import OwnGlobalRandom
from ptme_gym.envs.observations import Flattening
from ptme_gym.envs.simulator import Session, Simulator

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


class _Differs(Exception):
    """A trial gave another result when it was run again."""


class Trials:
    """Runs the trials, and counts their ``steps``."""

    def __init__(self, simulator: Simulator, vectorized: bool) -> None:
        self._simulator, self._vectorized = simulator, vectorized
        self._flat = Flattening(simulator.session.env.observation_space)
        self.steps = 0

    def statistics(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each observed value, estimated from quantiles.

        One episode in which a robot falls over would otherwise hide how it leans in the others.
        """
        tasks = self._simulator.tasks
        unit = np.random.default_rng(0).random((STATISTICS_EPISODES, tasks.dim))
        trials = [
            self._run(task, self._simulator.step_limit, seed)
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
        try:
            idle = self._idle_sides(first)
        except _Differs:
            yield (
                "Two episodes with the same seed, task and actions differ. So a seed will not fix "
                "a run, and episodes may replay each other's noise. Draw all noise from "
                "self.np_random, call super().reset(seed=seed), and let no state of the "
                "environment, its wrappers or set_task outlast a reset."
            )
            del self._simulator.session  # so that its noise begins where it would without trials
            return
        if first.draws_in_steps and not vary_start_states:
            yield (
                "Its steps are noisy, and every evaluation replays the same noise, which a "
                "controller can learn by heart. Leave out vary_start_states=False."
            )
        if not np.array_equal(first.observations[0, 0], first.observations[0, -1]):
            yield (
                "Its vector environment starts each row differently, so a fitness depends on its "
                "place in a batch, and a run on its number of workers. Give reset_options that "
                "fix the start, or vectorized=False."
            )
        if idle:
            yield (
                f"{' and '.join(idle)} had no effect on a whole episode of random actions, so "
                "the tasks may all be the same one. Perhaps the environment reads the value only "
                "when it is made, or overwrites it in reset(). Pass a set_task(env, task) that "
                "also updates what follows from it. To reach a wrapper, give it a third argument "
                "named wrapped."
            )

    def _idle_sides(self, middle: _Trial) -> list[str]:
        """The task values without effect. Each trial that shows an effect is also run again."""
        tasks, max_steps, idle = self._simulator.tasks, self._simulator.step_limit, []
        if self._simulator.renews and not self._vectorized:
            # New environments would all replay a generator that the constructor seeds.
            again = self._run(None, _GLANCE_STEPS)
            if not middle.matches(again):
                raise _Differs
        for side in tasks.free.tolist():
            low, high = self._task(side, _LOW), self._task(side, _HIGH)
            # Most tasks show at a glance. Only the others cost whole episodes.
            if middle.matches(self._run(high, _GLANCE_STEPS)):
                if (first := self._run(low, max_steps)).matches(self._run(high, max_steps)):
                    idle.append(tasks.names[side])
                else:
                    self._repeat(first, low, max_steps)
        self._repeat(middle, self._task(0, _MIDDLE), _GLANCE_STEPS)
        return idle

    def _repeat(self, trial: _Trial, task: Array, n_steps: int) -> None:
        if not trial.matches(self._run(task, n_steps)):
            raise _Differs

    def _task(self, side: int, share: float) -> Array:
        """The middle task, with one side moved to a share of its range."""
        fractions = np.full((1, len(self._simulator.tasks)), _MIDDLE)
        fractions[0, side] = share
        return self._simulator.tasks.from_fractions(fractions)[0]

    def _run(self, task: Array | None, n_steps: int, seed: int = 0) -> _Trial:
        """Without a task, in the environment as the last trial left it."""
        simulator, rows = self._simulator, 1
        flat: Any = self._flat.one
        source: Any = nullcontext(simulator.session)
        if self._vectorized and task is not None:
            rows, flat = _VECTOR_ROWS, self._flat.rows
            source, task = simulator.vector_session(rows), np.tile(task, (rows, 1))
        with source as session:
            if task is not None:
                with OwnGlobalRandom(seed).swapped():
                    session.set_task(task, seed)
            with OwnGlobalRandom(seed).swapped():
                seen, rewards, draws = self._play(session, flat, n_steps, seed)
        self.steps += rows * len(rewards)
        return _Trial(np.reshape(seen, (len(seen), rows, -1)), np.array(rewards), draws)

    def _play(self, session: Session, flat: Any, n_steps: int, seed: int) -> tuple[Any, Any, bool]:
        """The observations and the rewards, and whether the steps drew random numbers."""
        actions = copy.deepcopy(session.env.action_space)
        actions.seed(seed)
        seen, rewards, draws = [flat(session.reset(seed)[0]).astype(float)], [], False
        generator = session.env.unwrapped.np_random.bit_generator
        after_reset = generator.state
        for _ in range(n_steps):
            observation, reward, terminated, truncated, _ = session.step(actions.sample())
            seen.append(flat(observation).astype(float))
            rewards.append(np.array(reward, float))
            if np.any(terminated) or np.any(truncated):
                break
            draws = generator.state != after_reset
        return seen, rewards, draws
