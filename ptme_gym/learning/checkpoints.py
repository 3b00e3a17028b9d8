"""When a run writes its agent file."""

import time
import warnings
from collections.abc import Callable

# Costly results are written at once, as long as writing takes at most this share of the time.
_WRITING_SHARE = 0.15
# What a write is first taken to cost. One slow write, as of a start's network, only doubles that.
_FIRST_SECONDS = 0.005


class Checkpoints:
    """Calls ``write`` every so many ``seconds``, and soon after each costly result."""

    def __init__(self, write: Callable[[], None] | None, seconds: float) -> None:
        self._write = write
        self._seconds = seconds
        self._written_at = time.perf_counter()
        self._cost = _FIRST_SECONDS
        self._has_warned = False
        #: Set this when a costly result has come in.
        self.is_behind = False

    @property
    def is_time(self) -> bool:
        """Whether its regular interval is over."""
        return time.perf_counter() - self._written_at >= self._seconds

    @property
    def is_due(self) -> bool:
        """Whether to write now."""
        wait = min(self._seconds, self._cost / _WRITING_SHARE) if self.is_behind else self._seconds
        return self._write is not None and time.perf_counter() - self._written_at >= wait

    def write(self) -> None:
        """Write one, or raise ``OSError``."""
        began = time.perf_counter()
        try:
            if self._write:
                self._write()
            self.is_behind = False
        finally:
            self._written_at = time.perf_counter()
            self._cost = min(self._written_at - began, 2 * self._cost)

    def try_writing(self) -> None:
        """Write one. If that fails, the next may succeed, so only say so."""
        try:
            self.write()
        except OSError as error:
            self._cost *= 2
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"A checkpoint could not be written ({error}). The one before it is intact, "
                    "and the next is tried as usual.",
                    stacklevel=1,
                )
