"""The one loop that every agent learns in: budget, evaluations, log, checkpoints, interrupts."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import FitnessError
from ptme_gym.core.isolation import global_random_kept
from ptme_gym.evaluation.dispatch import SharedRequest
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.request import Piece, Request
from ptme_gym.evaluation.workers import stops_handled
from ptme_gym.learning.checkpoints import Checkpoints
from ptme_gym.learning.monitor import Logging, Monitor
from ptme_gym.learning.outage import Outage, OutageWatch
from ptme_gym.problem.problem import Problem

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent


class Paused(Exception):
    """The loop wrote a checkpoint and stopped there, as it was asked to."""


class _Dismissed(Exception):
    """The callback has ended the run early."""


class _Stops:
    """A context in which the agent can be saved, and so may stop. Elsewhere a signal waits.

    Attributes:
        clean: The latest exception that came from inside.
    """

    def __init__(self) -> None:
        self._may_stop = False
        self._waiting: BaseException | None = None
        self.clean: BaseException | None = None

    def __enter__(self) -> None:
        self._may_stop = True
        if self._waiting:
            self._stop()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._may_stop = False
        if error is not None:
            self.clean = error

    def ask(self, stop: BaseException) -> None:
        """Raise this now, or on the next entry."""
        self._waiting = stop
        if self._may_stop:
            self._stop()

    def _stop(self) -> NoReturn:
        stop: Any = self._waiting
        self._waiting = None
        self._may_stop = False
        self.clean = stop
        raise stop


class Loop:
    """Takes an agent to ``total`` evaluations. The agent's method spends them through it.

    Whenever it is waiting for a fitness, the agent is in a state that can be saved.
    """

    def __init__(
        self, agent: "Agent", evaluator: Evaluator[Problem], total: int, logging: Logging | None
    ) -> None:
        self._agent = agent
        self._record = agent._record
        self._evaluator = evaluator
        self.total = total
        self.monitor = logging and Monitor(agent, evaluator, total, logging)
        self._stoppable = _Stops()

    @property
    def remaining(self) -> int:
        """How many evaluations the budget still allows."""
        return self.total - len(self._record)

    @property
    def n_workers(self) -> int:
        """How many evaluations can run at once; 0 if that is not known."""
        return self._evaluator.n_workers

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
        write = partial(self._write, checkpoint) if checkpoint else None
        self._checkpoints = Checkpoints(write, checkpoint_seconds)
        self._pause_at_checkpoint = pause_at_checkpoint
        self._progress = progress
        self._callback = callback
        self._outage = OutageWatch(self._agent, self._evaluator)
        self._clock = time.perf_counter()
        self._record.reserve(self.total)
        with stops_handled(self._stoppable.ask):
            try:
                self._agent._method.advance(self)
                self._look_if_due()
            except _Dismissed:
                pass
            except BaseException as error:
                self._end_early(error)
                raise
            self._stop_the_clock()
            self._checkpoints.write()
            with self._stoppable:
                pass

    def spend(self, tasks: Array, solutions: Array, take: Callable[[Outcomes], None]) -> None:
        """Evaluate rows in own units as far as the budget allows.

        Their results are recorded and handed to ``take``, in order and in pieces.
        """
        record, ahead = self._record, self._record.ahead
        first = len(record)
        end = min(first + len(tasks), self.total)
        strays = ahead.take_strays(first, tasks, solutions) if ahead else ()
        request = self._evaluator.request()
        for start, stop in ahead.gaps(first, end - first) if ahead else [(0, end - first)]:
            seeds = Seeds(self._agent.seed, first + start)
            request.add(solutions[start:stop], tasks[start:stop], seeds)
        try:
            while (count := len(record)) < end:
                if count not in ahead:
                    self._collect(request)
                    self._hold(request)
                while (place := len(record)) < end and place in ahead:
                    # Looking now, and not on reaching the count, lets the method update first.
                    self._look_if_due()
                    self._record_ahead(end, take)
                self._between_evaluations(len(record) > count)
        except BaseException as error:
            request.close()
            if error is self._stoppable.clean or isinstance(error, Paused | _Dismissed):
                self._hold(request)
                while len(record) < min(end, self._next_look()) and len(record) in ahead:
                    self._record_ahead(end, take)
            raise
        for piece in strays:
            record.append(*piece.part(0, self.remaining)[1:])

    @contextmanager
    def shared(
        self, take: Callable[[int, Outcomes], None], untaken: Collection[int]
    ) -> Iterator[SharedRequest]:
        """A request to several workers, for ``collect``. What has ended on leaving is recorded.

        But a test that is still due is of the policy at its own count. So later rows wait ahead of
        the record, for the batch that the method makes of its ``untaken`` places.
        """
        request = cast(SharedRequest, self._evaluator.request())
        request.is_paced = True
        try:
            yield request
        finally:
            request.close()
            record, end = self._record, self._next_test() or self.total
            for piece in request.finished:
                record.check(piece.results, self.total)
                if len(record) < end:
                    first = piece.part(0, end - len(record))
                    record.append(*first[1:])
                    take(first.place, first.results)
            rows = {place: row for row, place in enumerate(untaken, len(record))}
            for piece in request.finished:
                for row in range(len(piece.tasks)):
                    if (place := rows.get(piece.place + row)) is not None:
                        record.ahead.add(piece.part(row, row + 1)._replace(place=place))

    def collect(self, request: SharedRequest, take: Callable[[int, Outcomes], None]) -> None:
        """Wait a moment. Record what has ended, and hand ``take`` its place and its results."""
        has_news = bool(request.finished)
        if not has_news:
            self._collect(request)
        while request.finished:
            has_news = True
            self._look_if_due()
            piece = request.finished.popleft()
            self._check(piece)
            piece, rest = self._record_some(piece, self.total)
            if rest:
                request.finished.appendleft(rest)
            take(piece.place, piece.results)
        self._between_evaluations(has_news)

    def add(self, tasks: Array, solutions: Array, results: Outcomes) -> None:
        """Record one evaluation that the method made itself. It must now be fit to be saved."""
        self._record.append(tasks, solutions, results)
        self._look_if_due()
        with self._stoppable:
            pass
        self._between_evaluations(True)

    def fail(self, error: Exception) -> NoReturn:
        """End the run, with a checkpoint, because such an evaluation failed."""
        with self._stoppable:
            raise error

    def _collect(self, request: Request) -> None:
        with self._stoppable:
            request.collect()
        if request.is_costly:
            request.is_costly = False
            self._checkpoints.is_behind = True

    def _hold(self, request: Request) -> None:
        while request.finished:
            piece = request.finished.popleft()
            self._record.ahead[piece.place] = piece

    def _check(self, piece: Piece) -> None:
        if piece.results.outputs:
            try:
                self._record.check(piece.results, self.total)
            except Exception as error:
                self.fail(error)

    def _record_ahead(self, end: int, take: Callable[[Outcomes], None]) -> None:
        ahead = self._record.ahead
        piece = ahead.pop(len(self._record))
        self._check(piece)
        piece, rest = self._record_some(piece, end)
        if rest:
            ahead.add(rest)
        take(piece.results)

    def _record_some(self, piece: Piece, end: int) -> tuple[Piece, Piece | None]:
        """Record a piece up to the next look, or to the row ``end``. Return that, and any rest."""
        size = max(1, min(end, self._next_look()) - len(self._record))
        if piece.results.reasons is not None:
            size = self._outage.admit(piece.results[:size])
        rest = None
        if size < len(piece.tasks):
            rest = piece.part(size)
            piece = piece.part(0, size)
        self._record.append(piece.tasks, piece.solutions, piece.results)
        self._outage.note(piece.results)
        return piece, rest

    def _between_evaluations(self, has_news: bool) -> None:
        if has_news and self._outage.is_suspicious:
            with self._stoppable:
                self._outage.check()
        if has_news and self._progress:
            self._progress(len(self._record))
        if has_news and self._callback:
            with self._off_the_clock(), self._stoppable:
                answer = self._callback()
            if (answer is False or answer is np.False_) and self.remaining:
                raise _Dismissed
        if self._pause_at_checkpoint:  # such a run's files are safe only once it has paused
            if has_news and self._checkpoints.is_time and self.remaining:
                raise Paused
        elif self._checkpoints.is_due:
            self._checkpoints.try_writing()

    def _next_look(self) -> int:
        return self.monitor.next_look() if self.monitor else self.total

    def _next_test(self) -> int | None:
        return self.monitor.next_test() if self.monitor else None

    def _look_if_due(self) -> None:
        if self.monitor and len(self._record) >= self.monitor.next_look():
            is_unsaved = self._checkpoints.is_behind and not self._pause_at_checkpoint
            if is_unsaved and len(self._record) == self._next_test():  # a test takes long
                self._checkpoints.try_writing()
                self._checkpoints.is_behind = True  # a result may be waiting for its turn
            with self._off_the_clock(), global_random_kept(), self._stoppable:
                self.monitor.look()

    def _end_early(self, error: BaseException) -> None:
        if isinstance(error, Outage):
            self._outage.take_back()
        if isinstance(error, FitnessError):
            error.agent = self._agent
        self._stop_the_clock()
        if isinstance(error, Paused):
            self._checkpoints.write()
        elif error is self._stoppable.clean:
            self._checkpoints.try_writing()

    def _write(self, path: Path) -> None:
        with self._off_the_clock():
            self._agent._write(path)

    def _stop_the_clock(self) -> None:
        now = time.perf_counter()
        self._agent._trace.seconds += now - self._clock
        self._clock = now

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        self._stop_the_clock()
        try:
            yield
        finally:
            self._clock = time.perf_counter()
