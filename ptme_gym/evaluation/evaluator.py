"""Run a fitness here, in worker processes or on an executor, and catch its failures."""

import math
import os
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Generic, Self, TypeVar

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation import calls
from ptme_gym.evaluation.calls import Evaluable, Outcome
from ptme_gym.evaluation.noise import Seeds, salt_of
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.evaluation.outputs import Results
from ptme_gym.evaluation.remote import Remote
from ptme_gym.evaluation.shipment import Shipment, load, too_slow, work
from ptme_gym.evaluation.timing import Timing
from ptme_gym.evaluation.workers import Worker, pack

# Results come back about this often, so that checkpoints and interrupts need not await a batch.
_SLICE_SECONDS = 0.1
_CHUNK_SECONDS = 0.5
_EXECUTOR_JOBS = 256

ProblemT = TypeVar("ProblemT", bound=Evaluable)


@dataclass
class _Request:
    """Rows being evaluated. A policy's test may begin while a batch of the search is in flight."""

    solutions: Array
    tasks: Array
    seeds: Seeds
    waiting: deque[tuple[int, int]]
    finished: dict[int, list[Outcome]] = field(default_factory=dict)

    def settle(self, start: int, stop: int, result: list[Outcome] | str) -> None:
        """Take a chunk's outcomes, or the reason why it has none."""
        if not isinstance(result, str):
            self.finished[start] = result
        elif stop - start == 1:
            self.finished[start] = [(Results.failed(), result)]
        else:  # find the row at fault
            self.waiting.extendleft((row, row + 1) for row in reversed(range(start, stop)))


@dataclass
class _Job:
    request: _Request
    start: int
    stop: int
    worker: Worker | None
    sent: float


class Evaluator(Generic[ProblemT]):
    """Evaluates rows in own units. Use it as a context, which ends its worker processes."""

    def __init__(self, problem: ProblemT, options: EvaluationOptions) -> None:
        calls.require_function(problem)
        self.problem = problem
        self.options = options
        self._executor = None if options.executor is None else Remote(options.executor)
        self._packed, self._prepare = b"", None
        if options.elsewhere:
            salt = salt_of(problem.fitness_function) if options.salt is None else options.salt
            self._packed = pack(Shipment(problem, salt), problem.name)
        elif options.salt is not None:
            self._prepare = Shipment(problem, options.salt, options.sender).reseeder()
        self._idle: list[Worker] = []
        self._loading: list[Future[None]] = []
        self._jobs: dict[Future[Any], _Job] = {}
        self._seconds_each = math.inf
        self._has_warned = False
        self.timing = Timing()

    def __enter__(self) -> Self:
        self._folder = _working_folder()
        self._start_workers()  # they load while the agent sets up
        return self

    def __exit__(self, *exception: object) -> None:
        self._abandon(list(self._jobs))
        while self._idle:
            self._idle.pop().close()
        if (folder := _working_folder()) != self._folder:
            warnings.warn(
                f"The fitness changed the working directory to {folder or 'one that is gone'}. "
                "This run's files are where you asked for them, but later relative paths start "
                "there.",
                stacklevel=1,
            )

    def __call__(self, solutions: Array, tasks: Array, seeds: Seeds) -> Array:
        """The fitness of every row; NaN for a skipped failure."""
        return self.results(solutions, tasks, seeds).fitness

    def results(self, solutions: Array, tasks: Array, seeds: Seeds) -> Results:
        """The fitness and the outputs of every row."""
        return Results.joined(list(self.stream(solutions, tasks, seeds)))

    @contextmanager
    def skipping_failures(self) -> Iterator[None]:
        """A context in which a failure gives NaN, whatever the options say."""
        options, self.options = self.options, replace(self.options, on_error="skip")
        try:
            yield
        finally:
            self.options = options

    def stream(
        self, solutions: Array, tasks: Array, seeds: Seeds
    ) -> Generator[Results, None, None]:
        """Yield the rows' results in order, in pieces as they become known."""
        source = self._elsewhere if self.options.elsewhere else self._here
        done = 0
        with closing(source(solutions, tasks, seeds)) as outcomes:
            for values, cause in outcomes:
                done += len(values)
                if cause and (self.options.on_error == "raise" or type(cause) is calls.Unusable):
                    yield values[:-1]
                    raise calls.failure(self.problem, cause, solutions[done - 1], tasks[done - 1])
                yield values

    def _here(self, solutions: Array, tasks: Array, seeds: Seeds) -> Generator[Outcome, None, None]:
        began = time.monotonic()
        pieces = calls.outcomes(
            self.problem, solutions, tasks, seeds, self._prepare, _SLICE_SECONDS
        )
        for first in islice(pieces, 1):  # a batch is known whole before its first piece
            n_rows = len(tasks) if self.problem.vectorized else len(first[0])
            self.timing.note(n_rows, time.monotonic() - began)
            yield first
        yield from pieces

    def _elsewhere(
        self, solutions: Array, tasks: Array, seeds: Seeds
    ) -> Generator[Outcome, None, None]:
        width = self.options.workers
        if self.options.executor is not None and width == 1:
            width = _EXECUTOR_JOBS
        request, done = _Request(solutions, tasks, seeds, deque(self._chunks(len(tasks), width))), 0
        try:
            while done < len(tasks):
                if done in request.finished:
                    for outcome in request.finished.pop(done):
                        done += len(outcome[0])
                        self._dispatch(request, width)
                        yield outcome
                else:
                    self._start_workers()
                    self._await_workers()
                    self._dispatch(request, width)
                    self._collect()
        finally:
            self._abandon([future for future, job in self._jobs.items() if job.request is request])

    def _chunks(self, count: int, width: int) -> list[tuple[int, int]]:
        """Row ranges: long enough to hide the cost of sending, short enough to share out evenly."""
        if self.problem.vectorized:
            size = math.ceil(count / (8 if width == _EXECUTOR_JOBS else width))
        elif self.options.timeout is not None:
            size = 1
        else:
            size = int(_CHUNK_SECONDS / self._seconds_each)
            size = min(size, math.ceil(count / min(width, 16)))
        size = max(1, size)
        return [(start, min(count, start + size)) for start in range(0, count, size)]

    def _start_workers(self) -> None:
        if self.options.elsewhere and self.options.executor is None:
            for _ in range(self.options.workers - len(self._idle) - len(self._jobs)):
                self._idle.append(Worker())
                self._loading.append(self._idle[-1].submit(load, self._packed))

    def _await_workers(self) -> None:
        """Let new processes load the problem, so that this is not charged to a timeout."""
        while self._loading:
            if error := self._loading.pop().exception():
                raise UsageError(
                    f"A worker process could not load {self.problem.name} ({error!r}). "
                    "Check that what the fitness uses can be imported from any folder."
                )

    def _dispatch(self, request: _Request, width: int) -> None:
        """Give waiting chunks to whoever is free."""
        executor, timeout = self._executor, self.options.timeout
        while request.waiting and (len(self._jobs) < width if executor else self._idle):
            start, stop = request.waiting.popleft()
            rows = (
                request.solutions[start:stop],
                request.tasks[start:stop],
                request.seeds.after(start),
            )
            future: Future[Any]
            if executor:
                worker, future = None, executor.submit(work, self._packed, *rows, timeout)
            else:
                worker = self._idle.pop()
                future = worker.submit(work, None, *rows)
            self._jobs[future] = _Job(request, start, stop, worker, time.monotonic())

    def _collect(self) -> None:
        """Wait a moment, and settle the jobs that ended or ran out of time."""
        wait(self._jobs, _SLICE_SECONDS, FIRST_COMPLETED)
        if self._executor:
            self._executor.watch(self._jobs)
        timeout = self.options.timeout
        for future, job in list(self._jobs.items()):
            result: Any
            warning = ""
            if future.done():
                try:
                    result, seconds, warning = future.result()
                    self.timing.note(job.stop - job.start, seconds)
                    self._seconds_each = max(1e-9, seconds / (job.stop - job.start))
                except Exception as error:
                    ours = job.worker is not None and isinstance(error, BrokenExecutor)
                    if not ours and type(error).__name__ != "KilledWorker":  # Dask's word for it
                        raise
                    result = "killed its worker process"
            elif job.worker and timeout is not None and time.monotonic() - job.sent > timeout:
                result = too_slow(timeout)
            else:
                continue
            del self._jobs[future]
            if job.worker and isinstance(result, str):
                job.worker.close(kill=True)
            elif job.worker:
                self._idle.append(job.worker)
            job.request.settle(job.start, job.stop, result)
            self._warn_once(warning)

    def _warn_once(self, warning: str) -> None:
        if warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The fitness of {self.problem.name} {warning}", stacklevel=1)

    def _abandon(self, futures: list["Future[Any]"]) -> None:
        for future in futures:
            job = self._jobs.pop(future)
            if job.worker:
                job.worker.close(kill=True)
            else:
                future.cancel()


def _working_folder() -> str | None:
    with suppress(OSError):
        return os.getcwd()
    return None
