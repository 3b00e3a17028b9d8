"""Local worker processes that can be watched and ended one by one."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from ptme_gym.core.errors import UsageError

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# loky would take a growing process for a leak, and swap it for one without our set-up.
_NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


def pack(value: Any, what: str) -> bytes:
    """Serialise something for another process, lambdas and notebook functions included."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise UsageError(
            f"{what} cannot be sent to a worker process ({error}). Open files, locks and "
            "connections inside the function that uses them."
        ) from None


class Worker:
    """One process with one thread. Having its own executor, it can die without harming others."""

    def __init__(self) -> None:
        from loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(1, env=_ONE_THREAD | _NO_RESTARTS)
        #: Resolves to the process id once the process is up.
        self.started: Future[int] = self.submit(_settle_in, os.getpid())

    def submit(self, function: Callable[..., Any], *args: Any) -> "Future[Any]":
        """Call a function in the process. Its death shows as ``BrokenExecutor`` in the future."""
        try:
            return self._executor.submit(function, *args)
        except Exception as error:
            future: Future[Any] = Future()
            future.set_exception(error)
            return future

    def terminate(self) -> None:
        """Send SIGTERM, on which a run writes its checkpoint."""
        with suppress(Exception):
            os.kill(self.started.result(), signal.SIGTERM)

    def close(self, *, kill: bool = False) -> None:
        """End the process: at once, or when it is idle."""
        self._executor.shutdown(wait=kill, kill_workers=kill)


def _settle_in(parent: int) -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    return os.getpid()


def _follow(parent: int) -> None:
    """Die with the parent, even if it was killed outright."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)
