"""Local processes that can be watched and ended one by one, and the signals that end them."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from ptme_gym.core.errors import Terminated, UsageError

# The others default to the first.
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# A worker keeps 9 files open, and more while it starts. The rest is for the run's own files.
_SPARE_FILES = 48
# Windows asks a program to end with SIGBREAK: on Ctrl-Break, or when its console is closed.
_REQUESTS_TO_END = {signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)}
# What a parent can tell its worker while that is busy.
_TERMINATE, _RETIRE = b"terminate", b"retire"
_PARENT_CHECK_SECONDS = 0.1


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


def _raise(stop: BaseException) -> None:
    raise stop


@contextmanager
def stops_handled(handle: Callable[[BaseException], None] = _raise) -> Iterator[None]:
    """Raise Ctrl-C and a request to end as the exception that stands for each, or ``handle`` that.

    The program's own handlers, and its wish to ignore a signal, stay in force.
    """

    def on_signal(number: int, frame: Any) -> None:
        handle(KeyboardInterrupt() if number == signal.SIGINT else Terminated(128 + number))

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, *_REQUESTS_TO_END):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                previous[number] = signal.signal(number, on_signal)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class Worker:
    """One process. Having its own executor, it can die without harming others.

    Args:
        shares_cores: Give its libraries one thread each, unless the user has set their number.
        idle_seconds: End the process after so long without a call. The next call starts another.
    """

    def __init__(self, *, shares_cores: bool = True, idle_seconds: float | None = None) -> None:
        import multiprocessing

        from loky import ProcessPoolExecutor

        _make_room_for_files()
        # A daemon, such as a Dask worker, may have no children lest they outlive it. Ours do not.
        multiprocessing.current_process().daemon = False
        threads = os.environ.get(_THREAD_COUNTS[0], "1")
        unset = [name for name in _THREAD_COUNTS if shares_cores and name not in os.environ]
        # Windows can send no signal to a process, and never gives an orphan a new parent. A pipe
        # carries orders on any system, and breaks when the parent dies.
        self._far_end, self._orders = multiprocessing.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(
            1,
            timeout=idle_seconds,
            initializer=_settle_in,
            initargs=(os.getpid(), self._far_end),
            env=dict.fromkeys(unset, threads),
        )
        self._pids: list[int] = []

    @property
    def is_broken(self) -> bool:
        """Whether its process has died, perhaps while it was idle."""
        return bool(self._executor._flags.broken)  # noqa: SLF001

    def submit(self, function: Callable[..., Any], *args: Any) -> "Future[Any]":
        """Call a function in the process. Its death shows as ``BrokenExecutor`` in the future."""
        try:
            future = self._executor.submit(function, *args)
            self._pids = list(self._executor._processes)  # noqa: SLF001
        except Exception as error:
            future = Future()
            future.set_exception(error)
        return future

    def terminate(self) -> None:
        """Raise SIGTERM in the process, on which a run writes its checkpoint."""
        with suppress(OSError):
            self._orders.send_bytes(_TERMINATE)

    def close(self, *, kill: bool = False) -> None:
        """End the process: when it is idle, or at once and with all that it has started."""
        with suppress(OSError):
            self._orders.send_bytes(_RETIRE)
        self._executor.shutdown(wait=kill, kill_workers=kill)
        while kill and self._pids:  # loky cannot find a solver whose parent is gone
            _kill_group(self._pids.pop())
        self._orders.close()
        self._far_end.close()


def _make_room_for_files() -> None:
    """Raise the limit on open files, if one more worker would pass it."""
    if os.name != "posix":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < (needed := len(os.listdir("/dev/fd")) + _SPARE_FILES):
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        except (ValueError, OSError):
            raise UsageError(
                f"One more worker would pass the limit of {soft:,} open files. Use fewer workers, "
                "or raise the limit with ulimit -n."
            ) from None


def _kill_group(leader: int) -> None:
    if os.name == "posix":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _settle_in(parent: int, orders: Any) -> None:
    from loky import process_executor

    # loky would take a growing process for a leak, and swap it for one without our set-up.
    # Before 3.7 it has no setting for that.
    process_executor._MEMORY_LEAK_CHECK_DELAY = math.inf  # noqa: SLF001
    if os.name == "posix":
        os.setsid()  # all that the fitness starts is then in a group that we can kill
    for key in (signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGINT)):
        signal.signal(key, signal.SIG_IGN)  # the parent decides what Ctrl-C and Ctrl-Break mean
    threading.Thread(target=_follow, args=(parent, orders), daemon=True).start()


def _follow(parent: int, orders: Any) -> None:
    """Obey the parent, and die with it, even if it was killed outright."""
    with suppress(EOFError, OSError):
        # A fork of the parent would keep the pipe open.
        while os.name == "nt" or os.getppid() == parent:
            if not orders.poll(_PARENT_CHECK_SECONDS):
                continue
            if orders.recv_bytes() == _RETIRE:
                return _outlive_no_parent(parent)
            if os.name == "nt":
                signal.raise_signal(signal.SIGTERM)
            else:  # this also wakes a fitness that waits
                os.kill(os.getpid(), signal.SIGTERM)
    _kill_group(os.getpid())
    os._exit(1)


def _outlive_no_parent(parent: int) -> None:
    """Leave the end to loky, unless the parent is gone before that, as a Dask worker may be."""
    if os.name == "posix":
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(0)
