"""Make calls on local worker processes, or on someone else's executor."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

from ptme_gym.evaluation.remote import Remote
from ptme_gym.evaluation.workers import Worker


class _Call(NamedTuple):
    job: Any
    worker: Worker | None
    #: When a local call is killed, on the monotonic clock.
    deadline: float


class Pool:
    """Its owner gives each call a *job*, any object by which to know it again."""

    def __init__(self, executor: Executor | None) -> None:
        self.remote = None if executor is None else Remote(executor)
        self.idle: list[Worker] = []
        self.busy: dict[Future[Any], _Call] = {}

    def submit(
        self, job: Any, function: Callable[..., Any], *arguments: Any, timeout: float | None = None
    ) -> None:
        """Start a call: on the executor, or else on an idle worker or a new one."""
        taker = self.remote or (self.idle.pop() if self.idle else Worker())
        future = taker.submit(function, *arguments)
        worker = taker if isinstance(taker, Worker) else None
        self.busy[future] = _Call(job, worker, time.monotonic() + (timeout or math.inf))

    def ended(self, seconds: float, *alarms: "Future[Any]") -> Iterator[tuple[Any, Any]]:
        """Wait up to so many seconds, and yield the job and the future of each call that is over.

        A local call that has run past its ``timeout`` is killed, and has None for a future.
        The wait also ends when one of the ``alarms`` is done.
        """
        done = wait([*self.busy, *alarms], seconds, FIRST_COMPLETED).done
        if self.remote:
            self.remote.watch(self.busy)
        for future, (job, worker, deadline) in list(self.busy.items()):
            if future in done:
                del self.busy[future]
                if worker and isinstance(future.exception(), BrokenExecutor):
                    worker.close(kill=True)
                elif worker:
                    self.idle.append(worker)
                yield job, future
            elif worker and time.monotonic() > deadline and not future.done():
                self.abandon([future])
                yield job, None

    def abandon(self, futures: Iterable["Future[Any]"]) -> None:
        """Give up calls that are under way."""
        for future in list(futures):
            if worker := self.busy.pop(future).worker:
                worker.close(kill=True)
            else:
                future.cancel()

    def close(self, patience: float = 0.0) -> None:
        """End all calls and workers. With ``patience``, local calls get SIGTERM and that long."""
        local = {future: call.worker for future, call in self.busy.items() if call.worker}
        try:
            for worker in local.values() if patience else ():
                worker.terminate()
            wait(local, patience)
        finally:
            self.abandon(self.busy)
            while self.idle:  # one that has loaded torch would take long to retire
                self.idle.pop().close(kill=bool(patience))
