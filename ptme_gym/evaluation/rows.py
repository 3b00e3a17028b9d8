"""Evaluations with all that is known of them, on their way between records and files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.outputs import Outcomes


@dataclass(frozen=True)
class Rows:
    """Evaluations in own units.

    Attributes:
        plates: A number that rows share if they were first told together; 0 if ``learn`` ran them.
        asked: Whether each answered a proposal.
    """

    tasks: Array
    solutions: Array
    results: Outcomes
    plates: Array
    asked: Array

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in vars(self).values()))

    @property
    def ids(self) -> Array:
        """The id of each, as a number."""
        return self.results.all_ids()

    @property
    def points(self) -> Array:
        """Each task and its solution."""
        return np.hstack([self.tasks, self.solutions])

    def with_ids(self, ids: Array) -> "Rows":
        """The same rows under other ids."""
        return replace(self, results=replace(self.results, ids=ids))

    @classmethod
    def learnt(cls, tasks: Array, solutions: Array, results: Outcomes) -> "Rows":
        """Rows that ``learn`` ran."""
        count = len(tasks)
        return cls(tasks, solutions, results, np.zeros(count, np.int32), np.ones(count, bool))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """The rows of all parts, in order."""
        return cls(
            np.concatenate([part.tasks for part in parts]),
            np.concatenate([part.solutions for part in parts]),
            Outcomes.joined([part.results for part in parts]),
            np.concatenate([part.plates for part in parts]),
            np.concatenate([part.asked for part in parts]),
        )

    def stored(self) -> dict[str, Any]:
        """As arrays and JSON values. A reason that many rows share is stored once."""
        failed = np.flatnonzero(np.isnan(self.results.fitness))
        texts: dict[str, int] = {}
        reasons = self.results[failed].all_reasons()
        codes = [texts.setdefault(reason, len(texts)) for reason in reasons]
        return {
            "tasks": self.tasks,
            "solutions": self.solutions,
            "fitness": self.results.fitness,
            "outputs": list(self.results.outputs.items()),
            "ids": self.ids,
            "plates": self.plates,
            "asked": self.asked,
            "reasons": list(texts),
            "reason_codes": np.array(codes, np.int32),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rows":
        """The inverse of ``stored``."""
        fitness = stored["fitness"]
        reasons = np.full(len(fitness), "", object)
        texts = np.array([str(text) for text in stored["reasons"]], object)
        reasons[np.isnan(fitness)] = texts[stored["reason_codes"]]
        ids, plates, asked = (
            stored[name].astype(kind, casting="safe").reshape(len(fitness))
            for name, kind in (("ids", np.int64), ("plates", np.int32), ("asked", bool))
        )
        results = Outcomes(fitness, dict(stored["outputs"]), ids, reasons)
        return cls(stored["tasks"], stored["solutions"], results, plates, asked)
