"""The worker's side of an evaluation that takes place elsewhere."""

import os
import pickle
import platform
import threading
import time
from collections import defaultdict
from concurrent.futures import BrokenExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.calls import Caller, Evaluable
from ptme_gym.evaluation.ids import NO_ID, new_ids
from ptme_gym.evaluation.noise import Reseeder, Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.workers import Worker

#: Why an evaluation that took its process with it failed.
CRASHED = "killed its worker process"
# An executor does not hear that a run is over, so the processes that it keeps for us end by
# themselves, and at the latest before Python waits for them on its way out.
_IDLE_SECONDS = 30.0
_EXIT_PRIORITY = 100


def this_process() -> str:
    """A name for this process that no other in a cluster has."""
    return f"{os.getpid()} on {platform.node()}"


@dataclass(frozen=True)
class Shipment:
    """A copy of a problem, ``salt_of`` its original, and the process that has the original."""

    problem: Evaluable
    salt: int
    sender: str = field(default_factory=this_process)

    def reseeder(self, *, imported: bool = False) -> Reseeder:
        """What keeps the copy's noise fresh.

        The sender's own process keeps its global generators, and by default those of its modules.
        """
        is_away = self.sender != this_process()
        fitness = self.problem.fitness_function
        return Reseeder(fitness, self.salt, imported=imported or is_away, with_globals=is_away)


class Order(NamedTuple):
    """Rows to evaluate, and the arguments of their ``Caller``."""

    solutions: Array
    tasks: Array
    seeds: Seeds
    seconds: float
    skips: bool
    first_id: int = NO_ID


class Reply(NamedTuple):
    """The results of an order's first rows, or else why its process gave none."""

    pieces: list[Outcomes]
    seconds: float
    warning: str = ""
    cause: str = ""
    first_id: int = NO_ID


_loaded = threading.local()
#: By the id of the process that has them, since a fork must not take its parent's.
_idle: defaultdict[int, list[Worker]] = defaultdict(list)


def load(packed: bytes) -> None:
    """Unpack a shipment once per thread, so that a simulator is set up once."""
    if getattr(_loaded, "packed", None) != packed:
        shipment: Shipment = pickle.loads(packed)
        _loaded.problem = shipment.problem
        _loaded.reseeder = shipment.reseeder()
        _loaded.packed = packed


def work(packed: bytes | None, order: Order) -> Reply:
    """A worker's job. One that has loaded the shipment does not need it again."""
    if packed is not None:
        load(packed)
    caller = Caller(_loaded.problem, order.seeds, _loaded.reseeder, order.first_id)
    began = time.monotonic()
    caller.run(order.solutions, order.tasks, order.seconds, skips=order.skips)
    return Reply(caller.pieces, time.monotonic() - began, _loaded.reseeder.warning)


def work_apart(packed: bytes, order: Order, timeout: float | None) -> Reply:
    """``work`` on an executor, whose processes are not ours to kill, in a process that is."""
    idle = _idle[os.getpid()]
    worker = _take_from(idle)
    if error := worker.submit(load, packed).exception():
        worker.close(kill=True)
        raise not_loaded(error)
    first_id = int(new_ids(1)[0])
    began = time.monotonic()
    future = worker.submit(work, None, order._replace(first_id=first_id))
    is_done = bool(wait([future], timeout).done)
    if is_done and not isinstance(future.exception(), BrokenExecutor):
        idle.append(worker)
        return future.result()
    worker.close(kill=True)
    cause = CRASHED if is_done else too_slow(timeout)
    return Reply([], time.monotonic() - began, cause=cause, first_id=first_id)


def _take_from(idle: list[Worker]) -> Worker:
    from multiprocessing.util import Finalize

    with suppress(IndexError):
        while (worker := idle.pop()).is_broken:
            worker.close()
        return worker
    worker = Worker(shares_cores=False, idle_seconds=_IDLE_SECONDS)
    Finalize(None, worker.close, exitpriority=_EXIT_PRIORITY)
    return worker


def too_slow(timeout: float | None) -> str:
    """Why an evaluation that ran out of time failed."""
    return f"ran past the timeout of {timeout:g} s"


def not_loaded(error: BaseException) -> UsageError:
    """The error for a shipment that a worker cannot unpack."""
    return UsageError(
        f"A worker process could not load the problem ({error!r}). "
        "Check that what the fitness uses can be imported from any folder."
    )
