"""Share rows out among local workers or an executor's, and find the row that stopped one."""

import math
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.calls import Evaluable
from ptme_gym.evaluation.ids import NO_ID, new_ids
from ptme_gym.evaluation.noise import Seeds, salt_of
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.pool import Pool
from ptme_gym.evaluation.remote import WorkerSilent
from ptme_gym.evaluation.request import Chunk, Request
from ptme_gym.evaluation.shipment import (
    CRASHED,
    Order,
    Reply,
    Shipment,
    load,
    not_loaded,
    too_slow,
    work,
    work_apart,
)
from ptme_gym.evaluation.timing import Timing
from ptme_gym.evaluation.workers import Worker, pack

# Timeouts and checkpoints are looked after this often.
_WAIT_SECONDS = 0.1
# A chunk takes long enough to hide the cost of sending it, and a stop loses no more than that.
_LOCAL_CHUNK_SECONDS = 0.05
_REMOTE_CHUNK_SECONDS = 0.25
# An executor is given so many chunks at once, so that a cluster which can grow sees the demand.
_EXECUTOR_JOBS = 256
# Its batches are cut into so many chunks at least: vectorised ones, and others.
_EXECUTOR_BATCH_PARTS = 8
_MOST_PARTS = 16
# The weight of the latest chunk in the mean time of a row.
_LATEST_WEIGHT = 0.2


class _Job(NamedTuple):
    request: "SharedRequest"
    chunk: Chunk
    first_id: int
    #: Whether an executor runs it in a process of ours.
    is_apart: bool


class Dispatcher:
    """The workers of one run. A policy's test may use them while the search has rows out.

    Attributes:
        seconds_each: The recent time of a row; infinite until one has ended.
    """

    def __init__(self, problem: Evaluable, options: EvaluationOptions) -> None:
        self._problem = problem
        self._options = options
        self._pool = Pool(options.executor)
        salt = salt_of(problem.fitness_function) if options.salt is None else options.salt
        self._packed = pack(Shipment(problem, salt), problem.name)
        self._is_apart = options.timeout is not None
        if self._pool.remote:
            self._pool.remote.timeout = options.timeout
        self._has_started = False
        self._has_warned = False
        self.seconds_each = math.inf

    @property
    def n_workers(self) -> int:
        """How many calls can run at once; 0 if an executor does not say."""
        remote = self._pool.remote
        return remote.n_workers if remote and self._options.workers == 1 else self._options.workers

    def start_workers(self) -> None:
        """Start any that are missing. Loading the problem is not charged to a timeout."""
        pool, count = self._pool, self._options.workers
        for worker in [one for one in pool.idle if one.is_broken]:  # no evaluation is to blame
            pool.idle.remove(worker)
            worker.close()
        for _ in range(0 if pool.remote else count - len(pool.idle) - len(pool.busy)):
            pool.idle.append(Worker(shares_cores=count > 1 or self._options.isolate))
            pool.submit(None, load, self._packed)

    def close(self) -> None:
        """End all calls and workers."""
        self._pool.close()

    def part_size(self, count: int) -> int:
        """The most rows of a batch that one chunk may have, so that all workers get some."""
        width = self._options.workers
        if self._pool.remote and width == 1:
            width = _EXECUTOR_BATCH_PARTS if self._problem.vectorized else _MOST_PARTS
        return math.ceil(count / (width if self._problem.vectorized else min(width, _MOST_PARTS)))

    def send(self, request: "SharedRequest") -> None:
        """Give waiting rows to whoever is free."""
        pool = self._pool
        self.start_workers()
        while not self._has_started and pool.busy:  # else the first to load might get all rows
            self.receive(_WAIT_SECONDS)
        self._has_started = True
        while request.waiting and (self._has_room(request) if pool.remote else pool.idle):
            chunk = request.waiting.popleft()
            seconds = _REMOTE_CHUNK_SECONDS if pool.remote else _LOCAL_CHUNK_SECONDS
            size = (
                len(chunk.tasks) if self._problem.vectorized else int(seconds / self.seconds_each)
            )
            if not size or not (self._problem.vectorized or self._options.timeout is None):
                size = 1
            if size < len(chunk.tasks):
                request.waiting.appendleft(chunk.part(size))
                chunk = chunk.part(0, size)
            self._submit(request, chunk, seconds)

    def receive(self, seconds: float, *alarms: "Future[Any]") -> None:
        """Wait up to so many seconds, and settle the chunks that ended or ran out of time."""
        for job, future in self._pool.ended(seconds, *alarms):
            if job is not None:
                self._settle(job, future)
            elif error := future.exception():
                raise not_loaded(error)

    def abandon(self, request: "SharedRequest") -> None:
        """Give up a request's calls, but for those that have just succeeded.

        A failure at this moment may come from the same signal that ends the run.
        """
        busy = self._pool.busy
        calls = {
            f: call.job for f, call in busy.items() if call.job and call.job.request is request
        }
        for future, job in calls.items():
            if future.done() and not future.cancelled() and not future.exception():
                reply = future.result()
                if reply.pieces and all(piece.reasons is None for piece in reply.pieces):
                    request.settle(job.chunk, reply.pieces, reply.seconds)
        self._pool.abandon(calls)

    def _has_room(self, request: "SharedRequest") -> bool:
        width = self._options.workers
        if width == 1:
            width = max(self.n_workers, 1 if request.is_paced else _EXECUTOR_JOBS)
        return len(self._pool.busy) < width

    def _submit(self, request: "SharedRequest", chunk: Chunk, seconds: float) -> None:
        pool, timeout = self._pool, self._options.timeout
        # An executor may run a call twice, so there the worker draws the id.
        first_id = NO_ID if pool.remote else int(new_ids(1)[0])
        order = Order(*chunk, seconds, request.skips, first_id)
        job = _Job(request, chunk, first_id, self._is_apart)
        if not pool.remote:
            pool.submit(job, work, None, order, timeout=timeout)
        elif self._is_apart:
            pool.submit(job, work_apart, self._packed, order, timeout)
        else:
            pool.submit(job, work, self._packed, order)

    def _settle(self, job: _Job, future: "Future[Reply] | None") -> None:
        request, chunk, count = job.request, job.chunk, len(job.chunk.tasks)
        reply = self._reply(job, future)
        if reply.cause and count > 1:  # find the row at fault
            request.waiting.extendleft(chunk.part(row, row + 1) for row in reversed(range(count)))
            return
        if reply.cause:
            request.settle(chunk, [Outcomes.failed(1, reply.cause, reply.first_id)], 0.0)
            request.is_costly = True
            return
        request.settle(chunk, reply.pieces, reply.seconds)
        if reply.pieces:
            each = max(reply.seconds / sum(map(len, reply.pieces)), 1e-9)
            before = each if math.isinf(self.seconds_each) else self.seconds_each
            self.seconds_each = before + _LATEST_WEIGHT * (each - before)
        if reply.warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The fitness of {self._problem.name} {reply.warning}", stacklevel=1)

    def _reply(self, job: _Job, future: "Future[Reply] | None") -> Reply:
        """One with neither results nor a cause has the chunk sent again."""
        late = Reply([], 0.0, first_id=job.first_id)
        if future is None:
            return late._replace(cause=too_slow(self._options.timeout))
        error = future.exception()
        if isinstance(error, WorkerSilent):
            return (
                late if error.has_others else late._replace(cause=too_slow(self._options.timeout))
            )
        if isinstance(error, BrokenExecutor) and not self._pool.remote:
            return late._replace(cause=CRASHED)
        if type(error).__name__ == "KilledWorker":  # Dask blames all that waited on that worker
            self._is_apart = True
            return late._replace(cause=CRASHED) if job.is_apart else late
        return future.result()


class SharedRequest(Request):
    """Has its rows evaluated by a dispatcher's workers."""

    #: Whether rows stay here until a worker is free, and do not queue behind a slow one.
    is_paced = False

    def __init__(
        self, problem: Evaluable, timing: Timing, dispatcher: Dispatcher, *, skips: bool
    ) -> None:
        super().__init__(problem, timing, skips=skips)
        self.dispatcher = dispatcher
        #: The longest that ``collect`` waits.
        self.patience = math.inf

    def add(self, solutions: Array, tasks: Array, seeds: Seeds) -> None:
        size = max(1, self.dispatcher.part_size(len(tasks)))
        for start in range(0, len(tasks), size):
            rows = slice(start, start + size)
            super().add(solutions[rows], tasks[rows], seeds.after(start))

    def close(self) -> None:
        self.dispatcher.abandon(self)

    @contextmanager
    def attended(self) -> Iterator[None]:
        """Have another thread feed the workers and keep their time, while this one computes."""
        alarm: Future[None] = Future()

        def attend() -> None:
            while self.n_open and not alarm.done():
                self._advance(alarm)

        with ThreadPoolExecutor(1) as thread:
            attendant = thread.submit(attend)
            try:
                yield
            finally:
                alarm.set_result(None)
        if trouble := attendant.exception():  # it is raised where the run can be saved
            self.error = trouble
            self.n_open = 0

    def _advance(self, *alarms: "Future[Any]") -> None:
        self.dispatcher.send(self)
        self.dispatcher.receive(min(self.patience, _WAIT_SECONDS), *alarms)
        self.dispatcher.send(self)
