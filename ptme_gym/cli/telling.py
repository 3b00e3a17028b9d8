"""What ``ptme tell`` does with each row of a sheet: add it, pass over it, or change the record."""

import os
import warnings
from hashlib import blake2b

import numpy as np

from ptme_gym.agents.amending import (
    Likeness,
    amended,
    digests,
    foreign_ids,
    likeness,
    outdated,
    taken_back,
    with_free_ids,
)
from ptme_gym.agents.search.agent import SearchAgent, amend, ledger_of, scheduler_of
from ptme_gym.cli.matching import Matching
from ptme_gym.cli.sheet import Sheet
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ids import NO_ID
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.ledger import ABSENT, ToldSheet
from ptme_gym.tables.names import listed

_CHANGES_NAMED = 3
# For a row that is overruled, by whether --correct would replace its evaluation.
_MENDS = {
    True: "To replace it, tell the file again with --correct.",
    False: "This file may be a stale copy, so --correct leaves that too. To replace it, first tell "
    "this file with the cells as they are on record.",
}


class Telling:
    """What becomes of each row of a sheet. Nothing changes before ``apply``.

    A file is *current* on an evaluation if it was once told with just what is on record now. Only
    then can it erase a value or bring an earlier one back: else it may be a stale copy.
    """

    def __init__(
        self, agent: SearchAgent, whole: Sheet, *, correct: bool, replicates: bool
    ) -> None:
        self._agent = agent
        self._whole = whole
        self._sheet = whole.measured()
        problem, told, pending = agent.problem, self._sheet.told, scheduler_of(agent).pending
        agent._record.check(told.results, len(agent._record))
        self._old = old = agent._record.rows()
        self._ledger = ledger = ledger_of(agent)
        self._is_foreign = foreign_ids(told.results.all_ids(), old, ledger, pending.ids)
        path = os.fsencode(whole.path.resolve())
        self._file = int.from_bytes(blake2b(path, digest_size=7).digest())
        self._is_current = np.isin(self._marks(old), ledger.marks)
        found = Matching(agent, whole, self._is_current, correct=correct, replicates=replicates)
        self._index, self._renames = (
            found.index[whole.is_measured],
            found.renames[whole.is_measured],
        )
        rows = ~whole.is_measured & (found.index >= 0)
        #: By the number of each row without a result, the place of the evaluation that it was.
        self._emptied = dict(
            zip(whole.numbers[rows].tolist(), found.index[rows].tolist(), strict=True)
        )
        #: For rows that are not on record, the id under which each was taken back.
        self._taken_back = np.where(self._index < 0, taken_back(problem, told, old, ledger), NO_ID)
        self._removed: list[int] = []
        #: For new rows, the id of the evaluation that each repeats with another result.
        self._repeats: dict[int, int] = {}
        self.replaces = np.zeros(len(self._index), bool)
        if correct:
            self._correct()
        else:
            self._question_changes(found.is_changed[whole.is_measured], replicates)

    @property
    def is_new(self) -> Array:
        return (self._index < 0) & (self._taken_back == NO_ID)

    def _correct(self) -> None:
        """Have each changed row replace its evaluation, and each emptied row take it back."""
        like, is_current = self._likeness(), self._current_rows()
        is_stale = self._outdated(like) & ~is_current
        is_behind = like.has_less & ~is_current & ~self._sheet.has_failed
        self.replaces = (like.differs | like.is_blurred | (like.has_less & ~is_behind)) & ~is_stale
        self._fills = like.has_more & ~self.replaces & ~is_stale
        self._taken_back[is_current] = NO_ID
        self._removed = [place for place in self._emptied.values() if self._is_current[place]]
        self._keep_outputs(np.flatnonzero(self.replaces & is_behind))
        self._warn_of_kept(is_stale | is_behind, is_current)
        if not (self._removed or (self.replaces | self._fills | self.is_new).any()):
            self._take_back_replicates()

    def _question_changes(self, is_changed: Array, replicates: bool) -> None:
        """Refuse a changed row of a file that was told before, and point out one in any other."""
        is_known, sheet = (~is_changed & (self._index >= 0)).any(), self._sheet
        like = self._likeness()
        is_outdated = self._outdated(like)
        is_changed |= (like.differs | (like.is_blurred & replicates)) & ~is_outdated
        rows = np.flatnonzero(is_changed)
        if len(rows) and not replicates:
            changes = [self.change(row) for row in rows[:_CHANGES_NAMED].tolist()]
            named = listed(changes + [""] * (len(rows) - len(changes)), _CHANGES_NAMED)
            if is_known:
                raise UsageError(
                    f"{sheet.source} differs from what was told before in {named}. Nothing was "
                    "told. Add --correct to replace the earlier results, or --replicates to keep "
                    "both."
                )
            self._repeats = dict(zip(rows, self._old.ids[self._index[rows]].tolist(), strict=True))
            warnings.warn(
                f"{sheet.source} repeats earlier evaluations with other results: {named}. They "
                "count as replicates. If they are corrections, tell the file again with --correct.",
                stacklevel=1,
            )
        self._index[rows] = -1
        self._fills = like.has_more & ~like.differs & ~is_changed
        is_older = is_outdated | like.has_less
        may_replace = self._current_rows() | (like.is_blurred & ~is_older)
        self._warn_of_kept((is_older | like.is_blurred) & ~is_changed, may_replace)

    def apply(self) -> bool:
        """Change the agent, and return whether there was anything to change."""
        agent, told, ledger = self._agent, self._sheet.told, self._ledger
        is_found = self._index >= 0
        renames = self._renames & is_found
        is_changed, n_marks = self.replaces | self._fills | renames, len(ledger.marks)
        ids, is_unnamed = np.full(len(is_found), NO_ID), self.is_new | renames
        ids[is_found] = self._old.ids[self._index[is_found]]
        ids[is_unnamed] = with_free_ids(told.only(is_unnamed), self._old.ids).results.all_ids()
        new, changed = (told.with_ids(ids).only(rows) for rows in (self.is_new, is_changed))
        scheduler_of(agent).check(new)
        amend(agent, self._index[is_changed], changed, self.replaces[is_changed], self._removed)
        first = len(agent._record)
        if len(new.tasks):
            scheduler_of(agent).tell(new)
        ids[self.is_new] = agent._record.rows().ids[first:]
        self._mark(ids)
        if self._removed or (is_changed | self.is_new).any():
            ledger.repeats = {int(ids[row]): other for row, other in self._repeats.items()}
        elif len(ledger.marks) == n_marks:
            return False
        name, held = self._whole.path.name, {*ids.tolist(), *self._old.ids[self._removed].tolist()}
        ledger.sheets = [one for one in ledger.sheets if one.name != name or set(one.ids) - held]
        ledger.sheets.append(ToldSheet(name, ids[ids != NO_ID]))
        return True

    def counts(self) -> dict[str, int]:
        """How many rows were of each kind."""
        sheet = self._sheet
        kinds = {
            "failed": self.is_new & sheet.has_failed,
            "incomplete": self.is_new & ~sheet.has_failed & np.isnan(sheet.told.results.fitness),
            "with ids that this agent never gave out": self._is_foreign,
            "filled in": self._fills,
            "told before": ~(self.is_new | self._fills | self.replaces),
        }
        n_open = int((~self._whole.is_measured).sum()) - len(self._emptied) + len(self.removals())
        return {what: int(rows.sum()) for what, rows in kinds.items()} | {
            "not measured yet": n_open
        }

    def removals(self) -> list[str]:
        """Each emptied row that was taken back, with the results that it had."""
        spec, removed = self._agent.problem.output_spec, set(self._removed)
        return [
            f"row {number} (it had {listed(spec.values(self._old.results[[place]])[0].tolist())})"
            for number, place in self._emptied.items()
            if place in removed
        ]

    def change(self, row: int) -> str:
        """The first thing in which a row differs from its evaluation."""
        told, was = self._sheet.told.only([row]), self._old[[self._index[row]]]
        old, new = was.results[0], told.results[0]
        outputs = [(f"{k} ", old.outputs.get(k, np.nan * v), v) for k, v in new.outputs.items()]
        # An output that has another value says more than one that has come or gone.
        pairs = sorted(outputs, key=lambda pair: bool(np.isnan(pair[1:]).any()))
        pairs += [("", old.fitness, new.fitness)]
        pairs += [("task and solution ", was.points[0], told.points[0])]
        pairs += [(f"{k} ", one, np.nan * one) for k, one in old.outputs.items()]
        unlike = (pair for pair in pairs if not np.array_equal(*pair[1:], equal_nan=True))
        name, *values = next(unlike, pairs[0])
        lacking = "nothing" if name else "failed"
        before, after = (lacking if np.isnan(one).all() else one.tolist() for one in values)
        return f"row {self._sheet.numbers[row]} ({name}from {before} to {after})"

    def _likeness(self) -> Likeness:
        """Of each row to its evaluation. All is False for a new row."""
        rows = np.flatnonzero(self._index >= 0)
        some = likeness(
            self._agent.problem, self._sheet.told.only(rows), self._old[self._index[rows]]
        )
        whole = np.zeros((len(some), len(self._index)), bool)
        whole[:, rows] = some
        return Likeness(*whole)

    def _outdated(self, like: Likeness) -> Array:
        """Which rows hold what their evaluations held before they were corrected."""
        found = like.differs | like.is_blurred
        told, ids = self._sheet.told.only(found), self._old.ids[self._index[found]]
        found[found] = outdated(self._agent.problem, told, ids, self._ledger)
        return found

    def _marks(self, rows: Rows) -> Array:
        return self._file ^ rows.ids ^ digests(self._agent.problem.output_spec, rows)

    def _current_rows(self) -> Array:
        is_current = np.isin(self._file ^ self._taken_back ^ ABSENT, self._ledger.marks)
        # Without an id, a row that was taken back may be another measurement with the same result.
        is_current |= self._sheet.told.results.all_ids() == NO_ID
        is_current[self._index >= 0] = self._is_current[self._index[self._index >= 0]]
        return is_current

    def _mark(self, ids: Array) -> None:
        """Remember on which evaluations the file is now current, given each row's id on record."""
        now, ledger, whole = self._agent._record.rows(), self._ledger, self._whole
        _, rows, places = np.intersect1d(ids, now.ids, return_indices=True)
        like = likeness(self._agent.problem, whole.measured().told.only(rows), now[places])
        marks = self._marks(now[places[~(like.differs | like.is_blurred | like.has_less)]])
        blank = np.r_[
            whole.told.results.all_ids()[~whole.is_measured], self._old.ids[self._removed]
        ]
        absent = np.setdiff1d(blank[np.isin(blank, list(ledger.former))], now.ids)
        ledger.marks = np.union1d(ledger.marks, np.r_[marks, self._file ^ absent ^ ABSENT])

    def _keep_outputs(self, rows: Array) -> None:
        """Give some rows the outputs that only their evaluations have."""
        told, count = self._sheet.told, len(self._index)
        ours = Rows(*told[:3], np.zeros(count, np.int32), np.zeros(count, bool))
        theirs, never = self._old[self._index[rows]], np.zeros(len(rows), bool)
        results = amended(self._agent.problem.output_spec, ours, rows, theirs, never).results
        self._sheet = self._sheet._replace(told=told._replace(results=results))

    def _warn_of_kept(self, is_overruled: Array, may_replace: Array) -> None:
        is_overruled = is_overruled | ((self._index < 0) & ~self.is_new)
        kept = dict(zip(self._sheet.numbers[is_overruled], may_replace[is_overruled], strict=True))
        removed = set(self._removed)
        kept |= {
            row: self._is_current[at] for row, at in self._emptied.items() if at not in removed
        }
        for may, mend in _MENDS.items():
            if rows := sorted(row for row in kept if kept[row] == may):
                warnings.warn(
                    f"{self._sheet.source} has an evaluation with other digits, fewer results or a "
                    f"value that has since been corrected in row {listed(rows)}, and the earlier "
                    f"one is kept. {mend}",
                    stacklevel=1,
                )

    def _take_back_replicates(self) -> None:
        """Rows that the last ``tell`` counted as replicates, with a warning, were corrections."""
        ids = self._old.ids.tolist()
        places = {one: place for place, one in enumerate(ids)} if self._ledger.repeats else {}
        is_bare = self._sheet.told.results.all_ids() == NO_ID
        for row in np.flatnonzero(is_bare & (self._index >= 0)).tolist():
            place = int(self._index[row])
            if (other := self._ledger.repeats.get(ids[place])) in places:
                self._removed.append(place)
                self._index[row] = places[other]
                self.replaces[row] = True
