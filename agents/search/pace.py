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
# Queued proposals know nothing of the latest results, so there are at most so many for a worker.
_LONGEST_QUEUE = 2
# If a whole batch takes less than this share of the time of proposing, no queue could help. Its
# results then get that long to come in before the next.
_FAST = 0.2
# The time of proposing jumps when models are tuned, so a long one is forgotten only by this share.
_FORGETTING = 0.3


class Pace:
    """Keeps a queue of proposals that lasts the workers while the search makes the next ones."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._rested_at = -math.inf
        self._is_warm = False

    @contextmanager
    def timed(self) -> Iterator[None]:
        """A context in which the search proposes. The first loads libraries, and says little."""
        began = time.monotonic()
        yield
        seconds = time.monotonic() - began if self._is_warm else 0.0
        self._is_warm = True
        self._seconds = max(seconds, self._seconds + _FORGETTING * (seconds - self._seconds))
        self._rested_at = time.monotonic() + _FAST * seconds

    def wanted(self, request: SharedRequest, batch_size: int) -> int:
        """How many to propose now."""
        n_workers, each = max(1, request.dispatcher.n_workers), request.dispatcher.seconds_each
        batch = max(batch_size, n_workers)
        request.patience = math.inf
        if not request.n_open and math.isinf(each):
            return batch  # so a run opens as it does with one worker
        if math.ceil(batch / n_workers) * each < _FAST * self._seconds:
            rest = self._rested_at - time.monotonic()
            if request.n_open and rest > 0:
                request.patience = rest
                return 0
            return batch if request.n_open < n_workers else 0
        share = self._seconds / each
        most = max(batch, _LONGEST_QUEUE * n_workers)
        n_ending = n_workers * share if share > _NEGLIGIBLE else 0.0
        lacking = n_workers + min(math.ceil(_RESERVE * n_ending), most) - request.n_open
        return min(max(lacking, math.ceil(n_ending)), most) if lacking > 0 else 0
