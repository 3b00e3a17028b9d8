"""Someone else's executor or Dask client, which may have no workers or may die."""

import time
import warnings
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future
from typing import Any

from ptme_gym.core.errors import UsageError

# A cluster is asked for its workers after this long without a result.
_PATIENCE_SECONDS = 3.0


class ClusterLost(ConnectionError):
    """The executor can take no more work."""


class Remote:
    """Submits calls, and turns the executor's own troubles into clear messages."""

    def __init__(self, executor: Any) -> None:
        is_client = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_client else executor
        self._client = getattr(self._executor, "_client", None)
        self._address = getattr(getattr(self._client, "scheduler", None), "address", None)
        self._heard, self._warned = time.monotonic(), False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """Start a call."""
        try:
            if self._address:
                return _unpacked(self._executor.submit(_in_parcel, function, *arguments))
            future = self._executor.submit(function, *arguments)
        except Exception as error:
            raise self._lost(error) from None
        if not isinstance(future, Future):
            raise UsageError(
                f"executor.submit returned a {type(future).__name__}: give a concurrent.futures "
                "executor or a Dask client."
            )
        return future

    def watch(self, futures: Iterable["Future[Any]"]) -> None:
        """Call this while waiting, before taking results. It notices a dead or empty cluster."""
        for future in futures:
            if future.done():
                self._heard = time.monotonic()
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, CancelledError) or type(error).__name__ == "CommClosedError":
                    raise self._lost(error)
        if not self._address or time.monotonic() - self._heard < _PATIENCE_SECONDS:
            return
        client: Any = self._client
        try:
            if client.status != "running":
                raise ConnectionError(f"its client is {client.status}")
            has_workers = bool(client.nthreads())
        except Exception as error:
            raise self._lost(error) from None
        if not has_workers and not self._warned:
            warnings.warn(
                f"The Dask scheduler at {self._address} has no workers. Waiting for one: start it "
                f"with `dask worker {self._address}`.",
                stacklevel=1,
            )
        self._heard, self._warned = time.monotonic(), not has_workers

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
    """The future of a parcel's content. Cancelling either one cancels the other."""
    outer: Future[Any] = Future()
    # A cycle would keep the call alive, and Dask repeats a living call whose worker dies.
    source = weakref.ref(inner)

    def cancel(future: "Future[Any]") -> None:
        if future.cancelled() and (other := source()):
            other.cancel()

    def deliver(future: "Future[Any]") -> None:
        if future.cancelled():
            outer.cancel()
        if outer.set_running_or_notify_cancel():
            if isinstance(outcome := future.exception() or future.result()[1], _Parcel):
                outer.set_result(outcome.args[0])
            else:
                outer.set_exception(outcome)

    outer.add_done_callback(cancel)
    inner.add_done_callback(deliver)
    return outer
