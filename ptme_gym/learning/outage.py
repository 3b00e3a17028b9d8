"""Notice that a fitness has stopped working at all, and take back the failures since then."""

import copy
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ptme_gym.core.errors import FitnessError
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent

# A streak of failures is suspect from this length on, if the share of failures so far would give
# one like it in so few runs.
_LEAST_STREAK = 15
_CHANCE = 1e-4
# A search may also have strayed into a region that fails. So up to so many of the latest successes
# are tried again, and it is an outage only if they all fail now.
_PROBES = 3
# Noting where the run stood takes at most this share of its time.
_NOTING_SHARE = 0.05


class OutageWatch:
    """Follows the failures that a run skips."""

    def __init__(self, agent: "Agent", evaluator: Evaluator[Problem]) -> None:
        self._agent = agent
        self._evaluator = evaluator
        self._n_failed = agent._record.n_failed
        self._streak = 0
        self._next_probe = _LEAST_STREAK
        self._go_back: Callable[[], None] | None = None
        self._next_note = -math.inf

    def admit(self, results: Outcomes) -> int:
        """How many of the next results to record at once, so that a streak begins a step."""
        successes = np.flatnonzero(~np.isnan(results.fitness))
        if len(successes):
            return int(successes[-1]) + 1
        if self._go_back is None and (began := time.perf_counter()) >= self._next_note:
            self._go_back = _way_back(self._agent)
            self._next_note = began + (time.perf_counter() - began) / _NOTING_SHARE
        return len(results)

    def note(self, results: Outcomes) -> None:
        """Take the results that have just been recorded."""
        n_failed = 0 if results.reasons is None else int(np.isnan(results.fitness).sum())
        self._n_failed += n_failed
        if n_failed == len(results.fitness):
            self._streak += n_failed
        else:
            self._streak = 0
            self._next_probe = _LEAST_STREAK
            self._go_back = None

    @property
    def is_suspicious(self) -> bool:
        """Whether it is time to ``check``."""
        if self._streak < self._next_probe or self._agent.problem.deals_tasks:
            return False
        n_before = len(self._agent._record) - self._streak
        share = (self._n_failed - self._streak + 1) / (n_before + 2)
        has_succeeded = self._n_failed < len(self._agent._record)
        return has_succeeded and n_before * share**self._streak < _CHANCE

    def check(self) -> None:
        """Raise ``Outage`` if evaluations that succeeded before fail now."""
        record, problem = self._agent._record, self._agent.problem
        self._next_probe = 2 * self._streak
        with self._evaluator.skipping_failures():
            for row in np.flatnonzero(~np.isnan(record.fitness))[::-1][:_PROBES].tolist():
                point = record.solutions[row : row + 1], record.tasks[row : row + 1]
                results = self._evaluator.results(*point, Seeds(self._agent.seed, row))
                if not np.isnan(results.fitness[0]):
                    return
        raise Outage(
            f"The fitness of {problem.name} has failed {self._streak:,} times in a row, and now "
            f"also fails where it worked before. The last time it {record.reasons[-1]}.\n"
            "Earlier evaluations are kept. Mend the cause and resume: the run then makes these "
            "evaluations again.",
            record.tasks[-1].copy(),
            record.solutions[-1].copy(),
        )

    def take_back(self) -> None:
        """Put the agent where it stood before the streak."""
        ahead = self._agent._record.ahead
        for piece in list(ahead.values()):
            if np.isnan(piece.results.fitness).any():
                del ahead[piece.place]
        if self._go_back:
            self._go_back()


def _way_back(agent: "Agent") -> Callable[[], None]:
    """What puts an agent back where it stands now, without the evaluations since."""
    count, rng = len(agent._record), agent._rng.bit_generator.state
    state, trace = copy.deepcopy((agent._method.state(), agent._trace))

    def go_back() -> None:
        agent._keep_first(count)
        agent._method.restore(state)
        agent._rng.bit_generator.state = rng
        agent._trace = trace

    return go_back


class Outage(FitnessError):
    """The fitness fails whatever its arguments, as it does when its licence server is down."""
