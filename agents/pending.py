"""The proposals that await their results."""

from collections.abc import Iterable, Iterator
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.ids import NO_ID, ids_from, stand_ins
from ptme_gym.spaces.rounding import paired, within

#: The tag of an evaluation that the agent never asked for.
UNASKED = -1
# Proposals older than this many unanswered ones count as unasked if they do come back.
_MAX_PENDING = 200_000
# A proposal is known again after rounding only while its values are kept. These take 8 MB.
_MAX_VALUES = 1_000_000


class Pending:
    """The ids and tags of open proposals. Without ids, equal proposals are answered in order.

    A *row* is a task and its solution in own units. Its *leeway* says for each value how far
    rounding may have moved it. Its *key* is a hash of it.
    """

    def __init__(self, state: Any = None) -> None:
        #: The key of each proposal by its id, and for each key the tags by id.
        self._keys: dict[int, int] = {}
        self._tags: dict[int, dict[int, int]] = {}
        self._rows: dict[int, Array] = {}
        #: How many evaluations there were when the latest proposals were made.
        self.since = 0
        if isinstance(state, dict):
            self.since = state["since"]
            self._rows = dict(zip(_keys(state["rows"]), state["rows"], strict=True))
            state = state["tags"]  # which is all that formats 1 and 2 have
        if state is not None and len(state):
            # Before format 4 there are no ids. All who open the file must give the same.
            ids = state[:, 2] if state.shape[1] > 2 else ids_from(state[:, :1].astype(float))
            self._note(ids.tolist(), state[:, 0].tolist(), state[:, 1].tolist())

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def ids(self) -> Array:
        """Those of all open proposals."""
        return np.array(list(self._keys), np.int64)

    def add(self, ids: Array, rows: Array, tags: Array, n_evaluations: int) -> None:
        """Remember proposals."""
        self.since = n_evaluations
        keys, kept = _keys(rows), _MAX_VALUES // rows.shape[1]
        self._note(ids.tolist(), keys, tags.tolist())
        self._rows |= zip(keys[-kept:], rows[-kept:].copy(), strict=True)
        self.close(list(islice(self._keys, max(0, len(self) - _MAX_PENDING))))
        for key in list(islice(self._rows, max(0, len(self._rows) - kept))):
            del self._rows[key]

    def take_in(self, other: "Pending") -> None:
        """Add the proposals that another search has made."""
        state = other.state()
        news = [one for one in state["tags"].tolist() if one[2] not in self._keys]
        self._note([one[2] for one in news], [one[0] for one in news], [UNASKED] * len(news))
        self._rows |= zip(_keys(state["rows"]), state["rows"], strict=True)
        self.since = max(self.since, other.since)

    def asked(self, rows: Array, leeways: Array) -> Array:
        """Which rows answer a proposal. Where too few proposals fit, earlier rows go first."""
        return self.answered(np.full(len(rows), NO_ID), rows, leeways) != NO_ID

    def answered(self, ids: Array, rows: Array, leeways: Array) -> Array:
        """The id of each row's proposal, or ``NO_ID``. Only a row without an id goes by its values.

        Rows that are exact choose before rounded ones.
        """
        found = np.array([one if one in self._keys else NO_ID for one in ids.tolist()], np.int64)
        if not self._keys or not len(bare := np.flatnonzero(ids == NO_ID)):
            return found
        used = set(found.tolist())
        left: dict[int, Iterator[int]] = {}

        def unused(key: int) -> Iterator[int]:
            if key not in left:
                left[key] = (one for one in self._tags.get(key, ()) if one not in used)
            return left[key]

        found[bare] = [next(unused(key), NO_ID) for key in _keys(rows[bare])]
        if len(rest := bare[found[bare] == NO_ID]):
            others = np.array([one for key in self._rows for one in unused(key)] + [NO_ID])
            originals = np.array([self._rows[self._keys[one]] for one in others[:-1].tolist()])
            found[rest] = others[paired(within(rows[rest], leeways[rest], originals))]
        return found

    def close_answered(self, ids: Array) -> Array:
        """``close`` the proposals that evaluations with these ids answer."""
        pairs = zip(ids.tolist(), stand_ins(ids, inverse=True).tolist(), strict=True)
        return self.close(one if one in self._keys else other for one, other in pairs)

    def close(self, ids: Iterable[int]) -> Array:
        """Forget proposals, and return the tag of each, or ``UNASKED`` if it was not open."""
        tags = []
        for one in ids:
            key = self._keys.pop(one, None)
            tags.append(UNASKED if key is None else self._tags[key].pop(one))
            if key is not None and not self._tags[key]:
                del self._tags[key]
                self._rows.pop(key, None)
        return np.array(tags, np.int64)

    def known(self) -> tuple[Array, Array]:
        """The rows and tags of the proposals whose values are kept."""
        keys = [key for key in self._rows for _ in self._tags[key]]
        tags = [tag for key in self._rows for tag in self._tags[key].values()]
        return np.array([self._rows[key] for key in keys]), np.array(tags, np.int64)

    def latest(self, count: int) -> Array:
        """The rows of up to so many of the newest open proposals."""
        return np.array(list(islice(reversed(self._rows.values()), count)))

    def state(self) -> dict[str, Any]:
        """A row of key, tag and id for each proposal, and the values of the latest."""
        tags = [(key, self._tags[key][one], one) for one, key in self._keys.items()]
        return {
            "tags": np.array(tags, np.int64).reshape(-1, 3),
            "since": self.since,
            "rows": np.array(list(self._rows.values())),
        }

    def _note(self, ids: list[int], keys: list[int], tags: list[int]) -> None:
        for one, key, tag in zip(ids, keys, tags, strict=True):
            self._keys[one] = key
            self._tags.setdefault(key, {})[one] = tag


def _keys(rows: Array) -> list[int]:
    """A hash of each row that survives a trip through float32."""
    digests = (blake2b(row.tobytes(), digest_size=7).digest() for row in rows.astype("<f4"))
    return [int.from_bytes(digest) for digest in digests]
