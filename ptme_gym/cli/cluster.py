"""``--cluster``: a Dask scheduler as an executor."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from ptme_gym.core.errors import UsageError, require_extra


@contextmanager
def connected(address: str | None) -> Iterator[Executor | None]:
    """The executor of the scheduler at ``address``, or None without an address."""
    if address is None:
        yield None
        return
    require_extra("cluster", "distributed")
    from distributed import Client

    for name in ("distributed", "distributed.client"):  # they log a lost scheduler as tracebacks
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Give the address that `dask scheduler` prints."
        ) from None
    with client:
        yield client.get_executor(pure=False)
