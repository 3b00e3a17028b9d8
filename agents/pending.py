"""The proposals that await their results."""

from collections import Counter
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.rounding import paired, within

#: The tag of an evaluation that the agent never asked for.
UNASKED = -1
# Proposals older than this many unanswered ones count as unasked if they do come back.
_MAX_PENDING = 200_000
# A proposal is known again after rounding only while its values are kept. These take 8 MB.
_MAX_VALUES = 1_000_000


class Pending:
    """The tags of open proposals. Equal proposals are answered in order.

    A *row* is a task and its solution in own units. Its *leeway* says for each value how far
    rounding may have moved it.
    """

    def __init__(self, state: Any = None) -> None:
        self._tags: dict[int, list[int]] = {}
        self._rows: dict[int, Array] = {}
        #: How many evaluations there were when the latest proposals were made.
        self.since = 0
        if isinstance(state, dict):
            self.since = state["since"]
            self._rows = dict(zip(_keys(state["rows"]), state["rows"], strict=True))
            state = state["tags"]  # which is all that formats 1 and 2 have
        for key, tag in [] if state is None else state.tolist():
            self._tags.setdefault(key, []).append(tag)

    def __len__(self) -> int:
        return sum(map(len, self._tags.values()))

    def add(self, tasks: Array, solutions: Array, tags: Array, n_evaluations: int) -> None:
        """Remember proposals."""
        self.since = n_evaluations
        rows = np.hstack([tasks, solutions])
        keys, kept = _keys(rows), _MAX_VALUES // rows.shape[1]
        for key, tag in zip(keys, tags.tolist(), strict=True):
            self._tags.setdefault(key, []).append(tag)
        self._rows |= zip(keys[-kept:], rows[-kept:].copy(), strict=True)
        for key in list(islice(self._tags, max(0, len(self._tags) - _MAX_PENDING))):
            self._forget(key)
        for key in list(islice(self._rows, max(0, len(self._rows) - kept))):
            del self._rows[key]

    def asked(self, rows: Array, leeways: Array) -> Array:
        """Which rows answer a proposal. Where too few proposals fit, earlier rows go first."""
        return np.array([key is not None for key in self._match(rows, leeways)], bool)

    def take(self, rows: Array, leeways: Array) -> Array:
        """The tag of each row, or ``UNASKED``. A proposal is answered once."""
        found = np.full(len(rows), UNASKED, np.int64)
        for index, key in enumerate(self._match(rows, leeways)):
            if key is not None:
                found[index] = self._tags[key].pop(0)
                if not self._tags[key]:
                    self._forget(key)
        return found

    def known(self) -> tuple[Array, Array]:
        """The rows and tags of the proposals whose values are kept."""
        keys = [key for key in self._rows for _ in self._tags[key]]
        tags = [tag for key in self._rows for tag in self._tags[key]]
        return np.array([self._rows[key] for key in keys]), np.array(tags, np.int64)

    def latest(self, count: int) -> Array:
        """The rows of up to so many of the newest open proposals."""
        return np.array(list(islice(reversed(self._rows.values()), count)))

    def untagged(self) -> "Pending":
        """The same proposals, for a search that did not make them."""
        state = self.state()
        state["tags"][:, 1] = UNASKED
        return Pending(state)

    def state(self) -> dict[str, Any]:
        """A row of key and tag for each proposal, and the values of the latest."""
        tags = [(key, tag) for key, tags in self._tags.items() for tag in tags]
        return {
            "tags": np.array(tags, np.int64).reshape(-1, 2),
            "since": self.since,
            "rows": np.array(list(self._rows.values())),
        }

    def _forget(self, key: int) -> None:
        del self._tags[key]
        self._rows.pop(key, None)

    def _match(self, rows: Array, leeways: Array) -> list[int | None]:
        """The key of each row's proposal. Rows that are exact choose before rounded ones."""
        if not self._tags:
            return [None] * len(rows)
        found: list[int | None] = []
        used: Counter[int] = Counter()
        for key in _keys(rows):
            found.append(key if used[key] < len(self._tags.get(key, ())) else None)
            used[key] += 1
        if rest := [index for index, key in enumerate(found) if key is None]:
            keys = [key for key in self._rows for _ in self._tags[key][used[key] :]]
            originals = np.array([self._rows[key] for key in keys])
            chosen = paired(within(rows[rest], leeways[rest], originals))
            for index, original in zip(rest, chosen.tolist(), strict=True):
                found[index] = keys[original] if original >= 0 else None
        return found


def _keys(rows: Array) -> list[int]:
    """A hash of each row that survives a trip through float32."""
    digests = (blake2b(row.tobytes(), digest_size=7).digest() for row in rows.astype("<f4"))
    return [int.from_bytes(digest) for digest in digests]
