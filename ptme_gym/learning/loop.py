"""The one loop that every agent learns in: budget, evaluations, log, checkpoints, interrupts."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import global_random_kept
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.workers import stops_handled
from ptme_gym.learning.monitor import Logging, Monitor
from ptme_gym.problem.problem import Problem

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent


class Paused(Exception):
    """The loop wrote a checkpoint and stopped there, as it was asked to."""


class _Dismissed(Exception):
    """The callback has ended the run early."""


class Loop:
    """Takes an agent to ``total`` evaluations. Its method calls ``spend`` with what it wants tried.

    Whenever ``spend`` is waiting for a fitness, the agent is in a state that can be saved. A signal
    that comes at any other moment waits for the next such state.
    """

    def __init__(
        self,
        agent: "Agent",
        evaluator: Evaluator[Problem],
        total: int,
        logging: Logging | None = None,
    ) -> None:
        self._agent, self._evaluator, self.total = agent, evaluator, total
        self.monitor = logging and Monitor(agent, evaluator, total, logging)
        self._may_stop = False
        self._stop: BaseException | None = None
        self._clean_stop: BaseException | None = None  # raised where the agent can be saved

    @property
    def remaining(self) -> int:
        """How many evaluations the budget still allows."""
        return self.total - len(self._agent._record)

    def run(
        self,
        *,
        checkpoint: Path | None = None,
        checkpoint_seconds: float = 60.0,
        pause_at_checkpoint: bool = False,
        progress: Callable[[int], None] | None = None,
        callback: Callable[[], Any] | None = None,
    ) -> None:
        """Learn to the end of the budget, or to an interrupt or a failure; then checkpoint."""
        self._checkpoint, self._checkpoint_seconds = checkpoint, checkpoint_seconds
        self._pause_at_checkpoint = pause_at_checkpoint
        self._progress, self._callback = progress, callback
        self._saved_at = self._clock = time.perf_counter()
        self._agent._record.reserve(self.total)
        with stops_handled(self._defer):
            try:
                self._agent._method.advance(self)
                self._look_if_due()
            except _Dismissed:
                pass
            except BaseException as error:
                if error is self._clean_stop or isinstance(error, Paused):
                    self._save()
                raise
            self._save()
            self._stop_if_asked()

    def spend(self, tasks: Array, solutions: Array, take: Callable[[Outcomes], None]) -> None:
        """Evaluate rows in own units as far as the budget allows.

        Their results are recorded and handed to ``take``, in order and in pieces.
        """
        tasks, solutions = tasks[: self.remaining], solutions[: self.remaining]
        record, done = self._agent._record, 0
        seeds = Seeds(self._agent.seed, len(record))
        with closing(self._evaluator.stream(solutions, tasks, seeds)) as stream:
            while (results := self._next(stream)) is not None:
                while len(results):
                    # Looking now, and not on reaching the count, lets the method update first.
                    self._look_if_due()
                    size = len(results)
                    if self.monitor:
                        size = min(size, max(1, self.monitor.next_look() - len(record)))
                    rows, piece = slice(done, done + size), results[:size]
                    record.append(tasks[rows], solutions[rows], piece)
                    take(piece)
                    done, results = done + size, results[size:]
                self._between_evaluations()

    def add(self, tasks: Array, solutions: Array, results: Outcomes) -> None:
        """Record one evaluation that the method made itself. It must now be fit to be saved."""
        self._agent._record.append(tasks, solutions, results)
        self._look_if_due()
        with self._stoppable():
            pass
        self._between_evaluations()

    def fail(self, error: Exception) -> NoReturn:
        """End the run, with a checkpoint, because such an evaluation failed."""
        with self._stoppable():
            raise error

    def _next(self, stream: Iterator[Outcomes]) -> Outcomes | None:
        with self._stoppable():
            if (results := next(stream, None)) is not None:
                self._agent._record.check(results, self.total)
            return results

    def _between_evaluations(self) -> None:
        if self._progress:
            self._progress(len(self._agent._record))
        if self._callback:
            with self._off_the_clock(), self._stoppable():
                answer = self._callback()
            if (answer is False or answer is np.False_) and self.remaining:
                raise _Dismissed
        due = time.perf_counter() - self._saved_at >= self._checkpoint_seconds
        if due and self._pause_at_checkpoint and self.remaining:
            raise Paused
        if due:
            self._save()

    def _look_if_due(self) -> None:
        if self.monitor and len(self._agent._record) >= self.monitor.next_look():
            with self._off_the_clock(), global_random_kept(), self._stoppable():
                self.monitor.look()

    def _save(self) -> None:
        with self._off_the_clock():
            if self._checkpoint:
                self._agent._write(self._checkpoint)
        self._saved_at = time.perf_counter()

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        self._agent._trace.seconds += time.perf_counter() - self._clock
        try:
            yield
        finally:
            self._clock = time.perf_counter()

    @contextmanager
    def _stoppable(self) -> Iterator[None]:
        self._may_stop = True
        try:
            self._stop_if_asked()
            yield
        except BaseException as error:
            self._clean_stop = error
            raise
        finally:
            self._may_stop = False

    def _stop_if_asked(self) -> None:
        if self._stop:
            stop, self._stop, self._may_stop = self._stop, None, False
            raise stop

    def _defer(self, stop: BaseException) -> None:
        self._stop = stop
        if self._may_stop:
            self._stop_if_asked()
