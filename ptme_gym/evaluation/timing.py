"""How long a fitness takes, going by the calls that were made anyway."""

import math

# From here on a row is slow: a test of 10,000 tasks takes a second.
_SLOW_SECONDS = 1e-4
# A shorter call may be all overhead, which a larger batch would share.
_OVERHEAD_SECONDS = 5e-3
# First calls may compile or load something, so it takes so many, or so long, to be sure.
_SETTLING_CALLS, _SETTLING_SECONDS = 3, 60.0
# Writing a checkpoint takes far less than one such call, or rows that take this long on average.
_COSTLY_CALL_SECONDS = 0.25
_COSTLY_ROW_SECONDS = 0.02


class Timing:
    """Keeps the call with the fastest rows, which overhead and a busy machine inflate least."""

    def __init__(self) -> None:
        self._each, self._call, self._n_calls = math.inf, 0.0, 0
        self._n_rows = 0
        self._seconds = 0.0

    def note(self, n_rows: int, seconds: float) -> None:
        """Take one call's time."""
        self._each, self._call = min((self._each, self._call), (seconds / n_rows, seconds))
        self._n_calls += 1
        self._n_rows += n_rows
        self._seconds += seconds

    def is_costly(self, seconds: float) -> bool:
        """Whether the results of a call that took so long are worth a checkpoint of their own."""
        return seconds >= _COSTLY_CALL_SECONDS or self._seconds > self._n_rows * _COSTLY_ROW_SECONDS

    @property
    def is_settled(self) -> bool:
        """Whether there is no need to wait for more calls."""
        return self._n_calls >= _SETTLING_CALLS or self._call >= _SETTLING_SECONDS

    @property
    def slow_seconds(self) -> float:
        """The seconds that a row takes at most, if rows have proved slow; otherwise 0."""
        return (
            self._each if self._each >= _SLOW_SECONDS and self._call >= _OVERHEAD_SECONDS else 0.0
        )


def duration(seconds: float) -> str:
    """A rough length of time in words."""
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1.0, seconds):.0f} s"
