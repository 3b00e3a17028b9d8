"""How many proposals to make next, so that no worker waits and few are made on old results."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ptme_gym.evaluation.dispatch import SharedRequest

# If proposing takes less than this share of an evaluation's time, a worker may as well wait for it.
_NEGLIGIBLE = 0.02
# The queue holds this many times what the workers finish while the search proposes.
_RESERVE = 1.5
# After proposing, results get this share of that time to come in. A fast fitness ends them all.
_REST = 0.1
# The time of proposing jumps when models are tuned, so a long one is forgotten only by this share.
_FORGETTING = 0.3


class Pace:
    """Keeps a queue of proposals that lasts the workers while the search makes the next ones."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._rested_at = -math.inf

    @contextmanager
    def timed(self) -> Iterator[None]:
        """A context in which the search proposes."""
        began = time.monotonic()
        yield
        seconds = time.monotonic() - began
        self._seconds = max(seconds, self._seconds + _FORGETTING * (seconds - self._seconds))
        self._rested_at = time.monotonic() + _REST * seconds

    def wanted(self, request: SharedRequest, batch_size: int) -> int:
        """How many to propose now. It is never more than a batch, or one for each worker."""
        request.patience = math.inf
        if request.n_open and (rest := self._rested_at - time.monotonic()) > 0:
            request.patience = rest
            return 0
        n_workers = max(1, request.dispatcher.n_workers)
        most = max(batch_size, n_workers)
        if not request.n_open and math.isinf(request.dispatcher.seconds_each):
            return most  # so a run opens as it does with one worker
        share = self._seconds / request.dispatcher.seconds_each
        n_ending = min(n_workers * share, most) if share > _NEGLIGIBLE else 0.0
        lacking = n_workers + min(math.ceil(_RESERVE * n_ending), most) - request.n_open
        return min(max(lacking, math.ceil(n_ending)), most) if lacking > 0 else 0
