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
        self, agent: SearchAgent, sheet: Sheet, *, correct: bool, replicates: bool
    ) -> None:
        self._agent, self._sheet, self._told = agent, sheet, sheet.told
        problem, told, pending = agent.problem, sheet.told, scheduler_of(agent).pending
        agent._record.check(told.results[sheet.is_measured], len(agent._record))
        self._old = old = agent._record.rows()
        self._ledger = ledger = ledger_of(agent)
        ids = np.where(sheet.is_measured, told.results.all_ids(), NO_ID)
        self._is_bare = sheet.is_measured & (ids == NO_ID)
        self._is_foreign = foreign_ids(ids, old, ledger, pending.ids)
        path = os.fsencode(sheet.path.resolve())
        self._file = int.from_bytes(blake2b(path, digest_size=7).digest())
        is_own = np.isin(self._marks(old), ledger.marks)
        self._matching = Matching(agent, sheet, is_own, correct=correct, replicates=replicates)
        self._index = index = self._matching.index
        gone = taken_back(problem, told, old, ledger)
        self._is_taken_back = sheet.is_measured & (index < 0) & (gone != NO_ID)
        # Without an id, a row that was taken back may be another measurement with the same result.
        self._is_current = self._is_bare | np.isin(self._file ^ gone ^ ABSENT, ledger.marks)
        self._is_current[index >= 0] = is_own[index[index >= 0]]
        self._is_emptied = ~sheet.is_measured & (index >= 0)
        self._takes_back = self._is_emptied & self._is_current & correct
        self._removed: list[int] = index[self._takes_back].tolist()
        #: For new rows, the id of the evaluation that each repeats with another result.
        self._repeats: dict[int, int] = {}
        self.replaces = np.zeros(len(index), bool)
        like = self._likeness(index, old)
        is_outdated = like.differs | like.is_blurred
        some, ids = told.only(is_outdated), old.ids[index[is_outdated]]
        is_outdated[is_outdated] = outdated(problem, some, ids, ledger)
        if correct:
            self._correct(like, is_outdated & ~self._is_current)
        else:
            self._question_changes(like, is_outdated, replicates)

    @property
    def is_new(self) -> Array:
        return self._sheet.is_measured & (self._index < 0) & ~self._is_taken_back

    def _correct(self, like: Likeness, is_stale: Array) -> None:
        """Have each changed row replace its evaluation."""
        is_behind = like.has_less & ~self._is_current & ~self._sheet.has_failed
        self.replaces = (like.differs | like.is_blurred | (like.has_less & ~is_behind)) & ~is_stale
        self._fills = like.has_more & ~self.replaces & ~is_stale
        self._is_taken_back &= ~self._is_current
        self._keep_outputs(np.flatnonzero(self.replaces & is_behind))
        self._warn_of_kept(is_stale | is_behind, self._is_current)
        if not (self._removed or (self.replaces | self._fills | self.is_new).any()):
            self._take_back_replicates()

    def _question_changes(self, like: Likeness, is_outdated: Array, replicates: bool) -> None:
        """Refuse a changed row of a file that was told before, and point out one in any other."""
        sheet, is_changed = self._sheet, self._matching.is_changed & self._sheet.is_measured
        is_known = (sheet.is_measured & (self._index >= 0) & ~is_changed).any()
        is_changed |= (like.differs | (like.is_blurred & replicates)) & ~is_outdated
        rows = np.flatnonzero(is_changed)
        if len(rows) and not replicates:
            named = listed([self.change(row) for row in rows[: _CHANGES_NAMED + 1]], _CHANGES_NAMED)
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
        may_replace = self._is_current | (like.is_blurred & ~is_older)
        self._warn_of_kept((is_older | like.is_blurred) & ~is_changed, may_replace)

    def apply(self) -> bool:
        """Change the agent, and return whether there was anything to change."""
        agent, told, ledger = self._agent, self._told, self._ledger
        is_found = (self._index >= 0) & ~self._is_emptied
        renames = self._matching.renames & is_found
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
        # An id is its own mark if its row came without one, so that the row can get one later.
        ledger.marks = np.union1d(ledger.marks, ids[self.is_new & self._is_bare])
        if self._removed or (is_changed | self.is_new).any():
            ledger.repeats = {int(ids[row]): other for row, other in self._repeats.items()}
        elif len(ledger.marks) == n_marks:
            return False
        name, held = self._sheet.path.name, {*ids.tolist(), *self._old.ids[self._removed].tolist()}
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
            "told before": sheet.is_measured & ~(self.is_new | self._fills | self.replaces),
            "not measured yet": ~sheet.is_measured & (self._takes_back | ~self._is_emptied),
        }
        return {what: int(rows.sum()) for what, rows in kinds.items()}

    def removals(self) -> list[str]:
        """Each emptied row that was taken back, with the results that it had."""
        spec, rows = self._agent.problem.output_spec, self._takes_back
        had = zip(self._sheet.numbers[rows], self._index[rows], strict=True)
        return [
            f"row {number} (it had {listed(spec.values(self._old.results[[place]])[0].tolist())})"
            for number, place in had
        ]

    def change(self, row: int) -> str:
        """The first thing in which a row differs from its evaluation."""
        told, was = self._told.only([row]), self._old[[self._index[row]]]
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

    def _likeness(self, index: Array, old: Rows) -> Likeness:
        """Of each row to its evaluation. All is False for a new or an empty row."""
        rows = self._sheet.is_measured & (index >= 0)
        whole = np.zeros((len(Likeness._fields), len(index)), bool)
        whole[:, rows] = likeness(
            self._agent.problem, self._sheet.told.only(rows), old[index[rows]]
        )
        return Likeness(*whole)

    def _marks(self, rows: Rows) -> Array:
        return self._file ^ rows.ids ^ digests(self._agent.problem.output_spec, rows)

    def _mark(self, ids: Array) -> None:
        """Remember on which evaluations the file is now current, given each row's id on record."""
        now, ledger, sheet = self._agent._record.rows(), self._ledger, self._sheet
        _, rows, places = np.intersect1d(ids, now.ids, return_indices=True)
        like = likeness(self._agent.problem, sheet.told.only(rows), now[places])
        marks = self._marks(now[places[~(like.differs | like.is_blurred | like.has_less)]])
        blank = np.r_[
            sheet.told.results.all_ids()[~sheet.is_measured], self._old.ids[self._removed]
        ]
        absent = np.setdiff1d(blank[np.isin(blank, list(ledger.former))], now.ids)
        ledger.marks = np.union1d(ledger.marks, np.r_[marks, self._file ^ absent ^ ABSENT])

    def _keep_outputs(self, rows: Array) -> None:
        """Give some rows the outputs that only their evaluations have."""
        told, count = self._sheet.told, len(self._index)
        ours = Rows(*told[:3], np.zeros(count, np.int32), np.zeros(count, bool))
        theirs, never = self._old[self._index[rows]], np.zeros(len(rows), bool)
        results = amended(self._agent.problem.output_spec, ours, rows, theirs, never).results
        self._told = told._replace(results=results)

    def _warn_of_kept(self, is_overruled: Array, may_replace: Array) -> None:
        is_overruled = is_overruled | self._is_taken_back | (self._is_emptied & ~self._takes_back)
        for may, mend in _MENDS.items():
            if rows := self._sheet.numbers[is_overruled & (may_replace == may)].tolist():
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
        for row in np.flatnonzero(self._is_bare & (self._index >= 0)).tolist():
            place = int(self._index[row])
            if (other := self._ledger.repeats.get(ids[place])) in places:
                self._removed.append(place)
                self._index[row] = places[other]
                self.replaces[row] = True
