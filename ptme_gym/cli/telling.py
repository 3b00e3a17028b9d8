"""What ``ptme tell`` does with each row of a sheet: add it, pass over it, or change the record."""

import warnings

import numpy as np

from ptme_gym.agents.amending import Likeness, likeness, outdated, with_free_ids
from ptme_gym.agents.search.agent import SearchAgent, amend, ledger_of, scheduler_of
from ptme_gym.cli.matching import Matching
from ptme_gym.cli.sheet import Sheet
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.ledger import ToldSheet
from ptme_gym.tables.names import listed

_CHANGES_NAMED = 3


class Telling:
    """What becomes of each measured row of a sheet. Nothing changes before ``apply``."""

    def __init__(self, agent: SearchAgent, sheet: Sheet, name: str) -> None:
        agent._record.check(sheet.told.results, len(agent._record))
        self._agent = agent
        self._sheet = sheet
        self._name = name
        self._old: Rows = agent._record.rows()
        self._ledger = ledger_of(agent)
        pending = scheduler_of(agent).pending
        self._matching = Matching(agent.problem, sheet.told, name, self._old, self._ledger, pending)
        self._index = self._matching.index
        self._removed: list[int] = []
        #: For new rows, the id of the evaluation that each repeats with another result.
        self._repeats: dict[int, int] = {}
        self.replaces = np.zeros(len(self._index), bool)
        self._fills = self.replaces.copy()

    @property
    def is_new(self) -> Array:
        return self._index < 0

    def correct(self) -> None:
        """Have each changed row replace its evaluation."""
        self._matching.find_changed(correct=True)
        like = self._likeness()
        self.replaces = like.differs | like.is_blurred | like.has_less
        self._fills = like.has_more & ~self.replaces
        if not (self.replaces | self._fills | self.is_new).any():
            self._take_back_replicates()

    def question_changes(self, replicates: bool) -> None:
        """Refuse a changed row of a file that was told before, and point out one in any other."""
        is_known, was_found, sheet = self._matching.is_known, ~self.is_new, self._sheet
        if not replicates:
            self._matching.find_changed(correct=False)
        like, is_outdated = self._likeness(), np.zeros(len(was_found), bool)
        rows = np.flatnonzero(like.differs)
        ids = self._old.ids[self._index[rows]]
        is_outdated[rows] = outdated(self._agent.problem, sheet.told.only(rows), ids, self._ledger)
        is_changed = (like.differs & ~is_outdated) | ~(was_found | self.is_new)
        if replicates:
            is_changed |= like.is_blurred & ~is_outdated
        rows = np.flatnonzero(is_changed)
        if len(rows) and not replicates:
            changes = [self.change(row) for row in rows[:_CHANGES_NAMED].tolist()]
            named = listed(changes + [""] * (len(rows) - len(changes)), _CHANGES_NAMED)
            if is_known:
                raise UsageError(
                    f"{sheet.source} was told before, and has since changed {named}. Nothing was "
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
        if (is_overruled := (is_outdated | like.is_blurred | like.has_less) & ~is_changed).any():
            numbers = listed(sheet.numbers[is_overruled].tolist())
            warnings.warn(
                f"{sheet.source} has an evaluation with other digits, fewer outputs or a value "
                f"that has since been corrected in row {numbers}, "
                "and the earlier one is kept. To replace it, tell the file again with --correct.",
                stacklevel=1,
            )

    def apply(self) -> bool:
        """Change the agent, and return whether there was anything to change."""
        agent, told, scheduler = self._agent, self._sheet.told, scheduler_of(self._agent)
        is_changed = self.replaces | self._fills
        if not (is_changed | self.is_new).any():
            return False
        new = with_free_ids(told.only(self.is_new), self._old.ids)
        scheduler.check(new)
        changes = self._index[is_changed], told.only(is_changed), self.replaces[is_changed]
        amend(agent, *changes, self._removed)
        first = len(agent._record)
        if len(new.tasks):
            scheduler_of(agent).tell(new)
        ids = np.empty(len(self._index), np.int64)
        ids[~self.is_new] = self._old.ids[self._index[~self.is_new]]
        ids[self.is_new] = agent._record.rows().ids[first:]
        ledger, earlier = self._ledger, list(map(id, self._matching.earlier))
        ledger.sheets = [sheet for sheet in ledger.sheets if id(sheet) not in earlier]
        ledger.sheets.append(ToldSheet(self._name, ids))
        ledger.repeats = {int(ids[row]): other for row, other in self._repeats.items()}
        return True

    def counts(self) -> dict[str, int]:
        """How many rows were of each kind."""
        sheet = self._sheet
        kinds = {
            "failed": self.is_new & sheet.has_failed,
            "incomplete": self.is_new & ~sheet.has_failed & np.isnan(sheet.told.results.fitness),
            "filled in": self._fills,
            "told before": ~(self.is_new | self._fills | self.replaces),
        }
        return {what: int(rows.sum()) for what, rows in kinds.items()}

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
        rows = np.flatnonzero(~self.is_new)
        some = likeness(
            self._agent.problem, self._sheet.told.only(rows), self._old[self._index[rows]]
        )
        whole = np.zeros((len(some), len(self._index)), bool)
        whole[:, rows] = some
        return Likeness(*whole)

    def _take_back_replicates(self) -> None:
        """Rows that the last ``tell`` counted as replicates, with a warning, were corrections."""
        ids = self._old.ids.tolist()
        places = {one: place for place, one in enumerate(ids)} if self._ledger.repeats else {}
        for row, place in enumerate(self._index.tolist()):
            if (other := self._ledger.repeats.get(ids[place])) in places:
                self._removed.append(place)
                self._index[row] = places[other]
                self.replaces[row] = True
