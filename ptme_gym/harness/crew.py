"""The workers of a study, which take whole runs."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from ptme_gym.core.checks import check_int
from ptme_gym.evaluation.pool import Pool
from ptme_gym.evaluation.workers import pack, stops_handled
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan

#: Yields calls as ``(function, *arguments)``, and is sent each one's finished future.
Job = Generator[tuple[Any, ...], "Future[Any]", None]

# When a study is stopped, its local runs have so many seconds to write their checkpoints.
_CHECKPOINT_PATIENCE = 60


class Crew:
    """Local processes, or else the user's executor. None starts before it has a job."""

    def __init__(self, options: RunOptions) -> None:
        self.size = check_int("workers", options.workers, 1, 4_096)
        self.is_remote = options.executor is not None
        self._executor = options.executor

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """The context for ``drive``. It ends all workers, also on Ctrl-C or SIGTERM."""
        self._pool = Pool(self._executor)
        with stops_handled():
            try:
                yield
            finally:
                self._pool.close(_CHECKPOINT_PATIENCE)

    def drive(self, jobs: Iterable[Job], tick: Callable[[], None] = lambda: None) -> None:
        """Take jobs to their end, calling ``tick`` a few times a second."""
        pool, waiting = self._pool, deque(jobs)

        def advance(job: Job, finished: Any) -> None:
            with suppress(StopIteration):
                pool.submit(job, *job.send(finished))

        while waiting or pool.busy:
            while waiting and (self.is_remote or len(pool.busy) < self.size):
                advance(waiting.popleft(), None)
            for job, future in pool.ended(0.25):
                advance(job, future)
            tick()

    def call(
        self, function: Callable[..., Any], plan: Plan, *more: Any
    ) -> Generator[tuple[Any, ...], "Future[Any]", "Future[Any]"]:
        """Make a call. If its process dies, go on with the fitness in a process of its own."""
        name = plan.problem.name
        future = yield function, pack(plan, name), *more
        died = isinstance(future.exception(), BrokenExecutor)
        if died and not self.is_remote and not plan.problem.deals_tasks:
            isolated = replace(plan, options=replace(plan.options, isolate=True))
            future = yield function, pack(isolated, name), *more
        if future.exception() and not isinstance(future.exception(), Exception):
            future.result()  # the worker was told to stop, and so is the study
        return future
