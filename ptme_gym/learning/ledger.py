"""What an agent file knows of its own past, so that sheets and other copies merge exactly."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.ids import new_ids

#: The digest of an evaluation while it is off the record.
ABSENT = 0


class ToldSheet(NamedTuple):
    """A file's name, and the ids of the evaluations that it held when it was last told."""

    name: str
    ids: Array


@dataclass
class Ledger:
    """Stored with the evaluations.

    Attributes:
        origin: A number that all copies of one agent share.
        former: By id, the digests of what an evaluation held before it was changed or removed.
        sheets: The files that were told, the latest last.
        repeats: By id, the earlier evaluation that each row of the latest sheet may have meant to
            correct.
        marks: A hash of a file's path, an id and a digest, for each version of an evaluation that
            a file has agreed with.
    """

    origin: int = field(default_factory=lambda: int(new_ids(1)[0]))
    former: dict[int, list[int]] = field(default_factory=dict)
    sheets: list[ToldSheet] = field(default_factory=list)
    repeats: dict[int, int] = field(default_factory=dict)
    marks: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def note_former(self, ids: Array, digests: Array) -> None:
        """Remember what evaluations hold, before they change."""
        for one, digest in zip(ids.tolist(), digests.tolist(), strict=True):
            self.former.setdefault(one, []).append(digest)

    def note_returns(self, ids: Array) -> None:
        """Remember which new evaluations were removed before, so that no merge repeats that."""
        for one in self.former.keys() & ids.tolist() if self.former else ():
            self.former[one].append(ABSENT)

    def rename(self, before: Array, after: Array) -> None:
        """Follow evaluations to their new ids."""
        names = dict(zip(before.tolist(), after.tolist(), strict=True))
        for at, (name, ids) in enumerate(self.sheets if names else ()):
            renamed = [names.get(one, one) for one in ids.tolist()]
            self.sheets[at] = ToldSheet(name, np.array(renamed, np.int64))

    def take_in(self, other: "Ledger") -> None:
        """Add what another copy knows."""
        for one, digests in other.former.items():
            ours = self.former.get(one, [])
            shorter, longer = sorted((ours, digests), key=len)
            self.former[one] = longer + [digest for digest in shorter if digest not in longer]
        known = {(name, ids.tobytes()) for name, ids in self.sheets}
        self.sheets += [one for one in other.sheets if (one.name, one.ids.tobytes()) not in known]
        self.marks = np.union1d(self.marks, other.marks)

    def stored(self) -> dict[str, Any]:
        """As arrays and JSON values."""
        former = [(one, digest) for one, digests in self.former.items() for digest in digests]
        return {
            "origin": self.origin,
            "former": np.array(former, np.int64).reshape(-1, 2),
            "sheets": [[name, len(ids)] for name, ids in self.sheets],
            "sheet_ids": np.concatenate([np.empty(0, np.int64), *(ids for _, ids in self.sheets)]),
            "repeats": np.array(list(self.repeats.items()), np.int64).reshape(-1, 2),
            "marks": self.marks,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Ledger":
        """The inverse of ``stored``."""
        ledger = cls(int(stored["origin"]), repeats=dict(stored["repeats"].tolist()))
        ledger.note_former(*stored["former"].T)
        ledger.marks = stored.get("marks", ledger.marks)
        start = 0
        for name, count in stored["sheets"]:
            ledger.sheets.append(ToldSheet(name, stored["sheet_ids"][start : start + count]))
            start += count
        return ledger
