"""Drive a study's jobs on local worker processes or on an executor."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from ptme_gym.core.errors import Terminated
from ptme_gym.evaluation.remote import Remote
from ptme_gym.evaluation.workers import REQUESTS_TO_END, Worker

#: Yields calls as ``(function, *arguments)``, and is sent each one's finished future.
Job = Generator[tuple[Any, ...], "Future[Any]", None]

_CHECKPOINT_PATIENCE = 60


class Pool:
    """Use it as a context. On leaving, local runs that are under way write their checkpoints."""

    def __init__(self, workers: int, executor: Executor | None) -> None:
        self._width, self._executor = workers, None if executor is None else Remote(executor)
        self._idle: list[Worker] = []
        self._busy: dict[Future[Any], tuple[Job, Worker | None]] = {}
        self._handled: list[int] = []

    def __enter__(self) -> "Pool":
        if threading.current_thread() is threading.main_thread():
            self._handled = [n for n in REQUESTS_TO_END if signal.getsignal(n) is signal.SIG_DFL]
        for number in self._handled:
            signal.signal(number, _raise_terminated)
        return self

    def __exit__(self, *exception: object) -> None:
        local = {future: worker for future, (_, worker) in self._busy.items() if worker}
        try:
            for future in self._busy.keys() - local.keys():
                future.cancel()
            for worker in local.values():
                worker.terminate()
            wait(local, _CHECKPOINT_PATIENCE)
        finally:
            for number in self._handled:
                signal.signal(number, signal.SIG_DFL)
            for worker in [*local.values(), *self._idle]:
                worker.close(kill=True)

    def drive(self, jobs: Iterable[Job], tick: Callable[[], None] = lambda: None) -> None:
        """Take all jobs to their end, calling ``tick`` a few times a second."""
        waiting = deque(jobs)
        while waiting or self._busy:
            while waiting and (self._executor or len(self._busy) < self._width):
                self._advance(waiting.popleft(), None)
            done = wait(self._busy, 0.25, FIRST_COMPLETED).done
            if self._executor:
                self._executor.watch(self._busy)
            for future in done:
                job, worker = self._busy.pop(future)
                if worker and isinstance(future.exception(), BrokenExecutor):
                    worker.close(kill=True)
                elif worker:
                    self._idle.append(worker)
                self._advance(job, future)
            tick()

    def _advance(self, job: Job, finished: Any) -> None:
        try:
            call = job.send(finished)
        except StopIteration:
            return
        if self._executor:
            self._busy[self._executor.submit(*call)] = (job, None)
        else:
            worker = self._idle.pop() if self._idle else Worker()
            self._busy[worker.submit(*call)] = (job, worker)


def _raise_terminated(number: int, frame: Any) -> None:
    raise Terminated(128 + number)
