"""Someone else's executor or Dask client, whose workers may be absent, freeze or die."""

import math
import time
import warnings
import weakref
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import contextmanager, suppress
from typing import Any

from ptme_gym.core.errors import UsageError

# A cluster is asked for its workers this often, and may have none for this long without a word.
_LOOK_SECONDS = 1.0
_PATIENCE_SECONDS = 3.0
# A Dask worker has frozen if it sends no heartbeat for this much longer than the timeout.
_SILENT_SECONDS = 6.0


class ClusterLost(ConnectionError):
    """The executor can take no more work."""


class WorkerSilent(Exception):
    """What ends a call whose Dask worker has frozen."""

    def __init__(self, has_others: bool) -> None:
        super().__init__(has_others)
        #: Whether the call could run on another.
        self.has_others = has_others


class Remote:
    """Submits calls, and turns the executor's own troubles into clear messages."""

    #: With it, a frozen Dask worker loses its calls and gets no more.
    timeout: float | None = None

    def __init__(self, executor: Any) -> None:
        is_client = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_client else executor
        self._client: Any = getattr(self._executor, "_client", None)
        self._address = getattr(getattr(self._client, "scheduler", None), "address", None)
        self._looked = -math.inf
        self._staffed = time.monotonic()  # when it last had workers, or the user was told
        #: The threads of each Dask worker that answers.
        self._threads: dict[str, int] = {}
        #: Each one's latest heartbeat by the scheduler's clock, and by ours when we first saw it.
        self._beats: dict[str, tuple[float, float]] = {}
        #: Each call's key, and the workers that we have restricted it to.
        self._calls: weakref.WeakKeyDictionary[Future[Any], tuple[str, set[str]]]
        self._calls = weakref.WeakKeyDictionary()

    @property
    def n_workers(self) -> int:
        """How many calls can run at once; 0 if the executor does not say."""
        if not self._address:
            return int(getattr(self._executor, "_max_workers", 0))
        if math.isinf(self._looked):
            with suppress(ClusterLost):  # the first call will say so
                self._look()
        return sum(self._threads.values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """Start a call."""
        with self._connected():
            if self._address:
                return self._submit_to_dask(function, *arguments)
            future = self._executor.submit(function, *arguments)
        if not isinstance(future, Future):
            raise UsageError(
                f"executor.submit returned a {type(future).__name__}: give a concurrent.futures "
                "executor or a Dask client."
            )
        return future

    def watch(self, futures: Collection["Future[Any]"]) -> None:
        """Call this while waiting, before taking results. It notices what ails a cluster."""
        for future in futures:
            if future.done():
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, CancelledError) or type(error).__name__ == "CommClosedError":
                    raise self._lost(error)
        if not self._address or time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._look()
        self._end_stranded([future for future in futures if not future.done()])
        if self._beats:
            self._staffed = self._looked
        elif self._looked - self._staffed > _PATIENCE_SECONDS:
            self._staffed = math.inf
            warnings.warn(
                f"The Dask scheduler at {self._address} has no workers. Waiting for one: start it "
                f"with `dask worker {self._address}`.",
                stacklevel=1,
            )

    def _submit_to_dask(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """As Dask's executor does, but it would not tell us the call's key."""
        places = set(self._threads) if len(self._threads) < len(self._beats) else set()
        options = self._executor._kwargs | {"pure": False}  # noqa: SLF001
        if places:
            options |= {"workers": sorted(places), "allow_other_workers": False}
        call = self._client.submit(_in_parcel, function, *arguments, **options)
        future = _unpacked(self._executor._wrap_future(call))  # noqa: SLF001
        self._calls[future] = call.key, places
        return future

    def _look(self) -> None:
        client = self._client
        with self._connected():
            if client.status != "running":
                raise ConnectionError(f"its client is {client.status}")
            workers = client.sync(client.scheduler.identity)["workers"]
        self._looked = now = time.monotonic()
        before = self._beats
        self._beats = {name: (worker["last_seen"], now) for name, worker in workers.items()}
        self._beats |= {
            name: before[name]
            for name, (beat, _) in self._beats.items()
            if name in before and before[name][0] == beat
        }
        longest = (self.timeout or math.inf) + _SILENT_SECONDS
        self._threads = {
            name: workers[name]["nthreads"]
            for name, (_, seen) in self._beats.items()
            if now - seen < longest
        }

    def _end_stranded(self, futures: list["Future[Any]"]) -> None:
        """End the calls that a frozen worker has, or that wait for workers that are gone."""
        held: set[str] = set()
        if frozen := sorted(self._beats.keys() - self._threads):
            with self._connected():
                for keys in (self._client.processing(frozen), self._client.has_what(frozen)):
                    held.update(*keys.values())
        for future in futures:
            key, places = self._calls[future]
            if key in held or (places and places.isdisjoint(self._threads)):
                with suppress(InvalidStateError):  # it has just ended
                    future.set_exception(WorkerSilent(bool(self._threads) or key not in held))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: BaseException | None) -> ClusterLost:
        what = f"the Dask scheduler at {self._address}" if self._address else "the executor"
        cause = str(error).strip().partition("\n")[0][:120] or "it dropped our work"
        return ClusterLost(
            f"Lost {what} ({cause}). Earlier evaluations and checkpoints are kept: start it "
            "again, and go on with the same command."
        )


class _Parcel(Exception):
    """A call's result, in a form that Dask's executor can either return or raise.

    If a worker dies just after it has sent a result, that executor takes the result for
    ``(type, exception, traceback)``, and raises the second.
    """


def _in_parcel(function: Callable[..., Any], *arguments: Any) -> tuple[None, _Parcel, None]:
    return None, _Parcel(function(*arguments)), None


def _unpacked(inner: "Future[Any]") -> "Future[Any]":
    """The future of a parcel's content. Ending it from outside cancels the call."""
    outer: Future[Any] = Future()
    # A cycle would keep the call alive, and Dask repeats a living call whose worker dies.
    source = weakref.ref(inner)

    def cancel(future: "Future[Any]") -> None:
        if other := source():
            other.cancel()

    def deliver(future: "Future[Any]") -> None:
        with suppress(InvalidStateError):
            if future.cancelled():
                outer.set_exception(CancelledError())
            elif isinstance(outcome := future.exception() or future.result()[1], _Parcel):
                outer.set_result(outcome.args[0])
            else:
                outer.set_exception(outcome)

    outer.add_done_callback(cancel)
    inner.add_done_callback(deliver)
    return outer
