"""Run a fitness here, in worker processes or on an executor, and catch its failures."""

import math
import os
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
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
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.pool import Pool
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
            self.finished[start] = [(Outcomes.failed(), result)]
        else:  # find the row at fault
            self.waiting.extendleft((row, row + 1) for row in reversed(range(start, stop)))


class Evaluator(Generic[ProblemT]):
    """Evaluates rows in own units. Use it as a context, which ends its worker processes."""

    def __init__(self, problem: ProblemT, options: EvaluationOptions) -> None:
        calls.require_function(problem)
        self.problem = problem
        self.options = options
        self._pool = Pool(options.executor)
        self._packed, self._prepare = b"", None
        if options.elsewhere:
            salt = salt_of(problem.fitness_function) if options.salt is None else options.salt
            self._packed = pack(Shipment(problem, salt), problem.name)
        elif options.salt is not None:
            self._prepare = Shipment(problem, options.salt, options.sender).reseeder()
        self._loading: list[Future[None]] = []
        self._seconds_each = math.inf
        self._has_warned = False
        self.timing = Timing()

    def __enter__(self) -> Self:
        self._folder = _working_folder()
        self._start_workers()  # they load while the agent sets up
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.close()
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

    def results(self, solutions: Array, tasks: Array, seeds: Seeds) -> Outcomes:
        """The fitness and the outputs of every row."""
        return Outcomes.joined(list(self.stream(solutions, tasks, seeds)))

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
    ) -> Generator[Outcomes, None, None]:
        """Yield the rows' results in order, in pieces as they become known."""
        source = self._elsewhere if self.options.elsewhere else self._here
        done = 0
        with closing(source(solutions, tasks, seeds)) as outcomes:
            for values, cause in outcomes:
                done += len(values)
                if cause and (self.options.on_error == "raise" or type(cause) is calls.Unusable):
                    yield values[:-1]
                    raise calls.failure(self.problem, cause, solutions[done - 1], tasks[done - 1])
                if cause:
                    reasons = values.all_reasons()
                    reasons[-1] = str(cause)
                    values = replace(values, reasons=reasons)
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
            self._pool.abandon(f for f, call in self._pool.busy.items() if call.job[0] is request)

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
        pool = self._pool
        if self.options.elsewhere and not pool.remote:
            for _ in range(self.options.workers - len(pool.idle) - len(pool.busy)):
                pool.idle.append(Worker())
                self._loading.append(pool.idle[-1].submit(load, self._packed))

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
        pool = self._pool
        # A local worker has the problem already, and the pool keeps its time.
        packed, timeout = (self._packed, self.options.timeout) if pool.remote else (None, None)
        while request.waiting and (len(pool.busy) < width if pool.remote else pool.idle):
            start, stop = request.waiting.popleft()
            rows = request.solutions[start:stop], request.tasks[start:stop]
            seeds = request.seeds.after(start)
            pool.submit((request, start, stop), work, packed, *rows, seeds, timeout)

    def _collect(self) -> None:
        """Wait a moment, and settle the chunks that ended or ran out of time."""
        timeout: Any = self.options.timeout
        for (request, start, stop), future in self._pool.ended(_SLICE_SECONDS, timeout):
            result = self._result(future, stop - start) if future else too_slow(timeout)
            request.settle(start, stop, result)

    def _result(self, future: "Future[Any]", n_rows: int) -> list[Outcome] | str:
        try:
            result, seconds, warning = future.result()
        except Exception as error:
            ours = isinstance(error, BrokenExecutor) and not self._pool.remote
            if not ours and type(error).__name__ != "KilledWorker":  # Dask's word for it
                raise
            return "killed its worker process"
        self.timing.note(n_rows, seconds)
        self._seconds_each = max(1e-9, seconds / n_rows)
        if warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The fitness of {self.problem.name} {warning}", stacklevel=1)
        return result


def _working_folder() -> str | None:
    with suppress(OSError):
        return os.getcwd()
    return None
