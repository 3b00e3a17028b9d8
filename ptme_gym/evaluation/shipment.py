"""The worker's side of an evaluation that takes place elsewhere."""

import os
import pickle
import platform
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.calls import Evaluable, Outcome, outcomes
from ptme_gym.evaluation.noise import Reseeder, Seeds


def this_process() -> str:
    """A name for this process that no other in a cluster has."""
    return f"{os.getpid()} on {platform.node()}"


@dataclass(frozen=True)
class Shipment:
    """A copy of a problem, ``salt_of`` its original, and the process that has the original."""

    problem: Evaluable
    salt: int
    sender: str = field(default_factory=this_process)

    def reseeder(self) -> Reseeder:
        """What keeps the copy's noise fresh. The sender's global generators are left alone."""
        return Reseeder(self.problem.fitness_function, self.salt, self.sender != this_process())


_loaded = threading.local()


def load(packed: bytes) -> None:
    """Unpack a shipment once per thread, so that a simulator is set up once."""
    if getattr(_loaded, "packed", None) != packed:
        shipment: Shipment = pickle.loads(packed)
        _loaded.problem, _loaded.prepare = shipment.problem, shipment.reseeder()
        _loaded.packed = packed


def work(
    packed: bytes | None, solutions: Array, tasks: Array, seeds: Seeds, timeout: float | None = None
) -> tuple[list[Outcome] | str, float, str]:
    """A worker's job: the outcomes or why there are none, the seconds, and a warning or "".

    An executor's processes are not ours to kill, so a thread keeps the time.
    """
    if packed is not None:
        load(packed)
    problem, reseeder = _loaded.problem, _loaded.prepare

    def evaluate() -> tuple[list[Outcome], float, str]:
        began = time.monotonic()
        pieces = list(outcomes(problem, solutions, tasks, seeds, reseeder))
        return pieces, time.monotonic() - began, reseeder.warning()

    if timeout is None:
        return evaluate()
    result: Future[tuple[list[Outcome], float, str]] = Future()

    def settle() -> None:
        try:
            result.set_result(evaluate())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=settle, daemon=True)
    thread.start()
    thread.join(timeout)
    if result.done():
        return result.result()
    _loaded.packed = None  # the abandoned thread still uses this copy of the problem
    return too_slow(timeout), timeout, ""


def too_slow(timeout: float) -> str:
    """Why an evaluation that ran out of time failed."""
    return f"ran past the timeout of {timeout:g} s"
