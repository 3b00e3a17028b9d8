"""Which evaluation each row of a sheet is: by its id, or else by its exact values."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from itertools import product

import numpy as np

from ptme_gym.agents.amending import (
    KEPT_BY_SPREADSHEETS,
    assign,
    digests,
    families,
    found_by_id,
    likeness,
    point_leeways,
    used_values,
)
from ptme_gym.agents.pending import Pending
from ptme_gym.agents.told import Told
from ptme_gym.cli.sheet import Sheet
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.ids import NO_ID, stand_ins
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.ledger import Ledger, ToldSheet
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.rounding import is_computed, rounding, within

# Without an id, a proposal on record is known again if rounding has moved it by this share of a
# side at most, and if it was not made more often than this. Typed values must match exactly.
_ROUNDED_SHARE = 0.01
_MOST_REPEATS = 4
# Rows and evaluations that share a cell are all compared up to so many pairs, and else in order.
_MOST_PAIRS = 1_024

Pairs = Iterable[tuple[int, int]]
Keys = list[bytes] | list[int]


class Matching:
    """Matches the measured rows of a file. Each evaluation accounts for one row at most.

    Attributes:
        index: The place on record of each row's evaluation, or -1.
        renames: Whether that was told without the id that the row has.
        is_known: Whether the file was told before, as a row with an id or the same values shows.
        earlier: Which of the ledger's sheets were this file.
    """

    def __init__(
        self,
        problem: Problem,
        sheet: Sheet,
        old: Rows,
        is_own: Array,
        ledger: Ledger,
        pending: Pending,
    ) -> None:
        self._problem = problem
        self._sheet = sheet
        self._told = told = sheet.measured().told
        self._name = sheet.path.name
        self._is_own = is_own
        self._old = old
        self._ledger = ledger
        self._pending = pending
        self._is_bare = told.results.all_ids() == NO_ID
        self.index, self.renames = found_by_id(problem, told, old, ledger, is_own)
        self._is_free = np.ones(len(old), bool)
        self._is_free[self.index[self.index >= 0]] = False
        self._near: list[tuple[int, int]] = []
        self._stand_ins = stand_ins(np.setdiff1d(sheet.told.results.all_ids(), old.ids))
        self._issued = np.r_[pending.ids, stand_ins(old.ids[old.asked], inverse=True)]
        if len(self._left) and len(old):
            self._find_copies()
        self._find_renamed(np.arange(len(old)) >= pending.since)
        self.is_known = bool((self.index >= 0).any())
        self.earlier: list[int] = []
        self._gone, self._surely_gone = self._rows_gone()
        self._find_renamed(self._surely_gone & self.is_known)

    def emptied(self) -> dict[int, int]:
        """By the number of each row without a result, the place of the evaluation that it was."""
        blank = self._sheet.told.only(~self._sheet.is_measured)
        ids, index = blank.results.all_ids(), np.full(len(blank.tasks), -1)
        places = {int(self._old.ids[at]): at for at in np.flatnonzero(self._is_free).tolist()}
        pairs = [
            (row, places[one])
            for row, members in enumerate(families(ids, self._old, self._ledger))
            for one in members
            if one in places
        ]
        pairs.sort(key=lambda pair: not self._is_own[pair[1]])
        gone = np.flatnonzero(self._is_free & self._surely_gone & self.is_known)
        # Without an id, a row of the same settings that has a result is a correction.
        keys, filled = _keys(blank.points), set(_keys(self._told.points[self._left]))
        bare = np.flatnonzero(
            [one == NO_ID and key not in filled for one, key in zip(ids, keys, strict=True)]
        )
        pairs += _in_order(keys, bare, _keys(self._old.points), gone)
        assign(index, self._is_free, *np.array(pairs, int).reshape(-1, 2).T)
        numbers = self._sheet.numbers[~self._sheet.is_measured]
        return dict(zip(numbers[index >= 0].tolist(), index[index >= 0].tolist(), strict=True))

    def find_changed(self, *, correct: bool) -> None:
        """Pair each row that is left with an evaluation that it may correct.

        That has the same task and solution, and in a known file it was one of its rows. Or it
        has left this file, and has the same results.
        """
        rows = np.flatnonzero(~self._is_bare & (self.index < 0))
        places = np.flatnonzero(self._is_free & self._surely_gone & self.is_known)
        others = stand_ins(self._told.results.all_ids())
        self._take(_in_order(others.tolist(), rows, self._old.ids.tolist(), places))
        self.renames[rows] = self.index[rows] >= 0
        rows = self._left
        if not (len(rows) and len(self._old)):
            return
        if not (correct and self.is_known):
            told = self._told.only(rows)
            rows = rows[~self._pending.asked(told.points, told.leeways)]
        places = np.flatnonzero(self._is_free & (self._gone | (not self.is_known)))
        places = places[self._gone[places].argsort(kind="stable")]
        is_open = np.isin(np.arange(len(self.index)), rows)
        is_candidate = np.isin(np.arange(len(self._old)), places)
        self._take(_in_order(self._keys, rows, self._old_keys, places))
        self._take(pair for pair in self._near if is_open[pair[0]] and is_candidate[pair[1]])
        if self.is_known or correct:
            rows = rows[(self.index[rows] < 0) & ~np.isnan(self._values[rows]).all(axis=1)]
            places = np.flatnonzero(self._is_free & self._surely_gone)
            self._take(_in_order(_keys(self._values), rows, _keys(self._old_values), places))

    @property
    def _left(self) -> Array:
        return np.flatnonzero(self._is_bare & (self.index < 0))

    def _take(self, pairs: Pairs) -> None:
        assign(self.index, self._is_free, *np.array(list(pairs), int).reshape(-1, 2).T)

    def _find_copies(self) -> None:
        told, old, spec = self._told, self._old, self._problem.output_spec
        self._keys, self._old_keys = _keys(told.points), _keys(old.points)
        self._values, self._old_values = used_values(spec, told.results, old.results)
        whole = _keys(np.hstack([told.points, self._values]))
        old_whole = _keys(np.hstack([old.points, self._old_values]))
        self._take(_in_order(whole, self._left, old_whole, np.flatnonzero(self._is_free)))
        if len(self._left) and self._is_free.any():
            self._near = list(self._rounded_proposals())
            self._take_agreeing(self._near, may_blur=True)
            self._take_agreeing(self._rounded_results(), may_blur=False)
            self._take_agreeing(self._sharing_a_cell(), may_blur=False)
            self._take(self._former_versions())
        self._release_answers()

    def _find_renamed(self, is_late: Array) -> None:
        """Rows that were told without their ids, and did not pass for their own proposals.

        Each passed for another of this file, or for none though it ``is_late`` enough to be one.
        """
        told, old = self._told, self._old
        rows = np.flatnonzero((self.index < 0) & np.isin(told.results.all_ids(), self._issued))
        is_unasked = is_late & ~old.asked
        places = np.flatnonzero(self._is_free & (is_unasked | np.isin(old.ids, self._stand_ins)))
        if len(rows) and len(places):
            values, old_values = used_values(self._problem.output_spec, told.results, old.results)
            ours, theirs = np.hstack([told.points, values]), np.hstack([old.points, old_values])
            self._take(_in_order(_keys(ours), rows, _keys(theirs), places))
            self.renames[rows] = self.index[rows] >= 0

    def _take_agreeing(self, pairs: Pairs, *, may_blur: bool) -> None:
        rows, places = np.array(list(pairs), int).reshape(-1, 2).T
        like = likeness(self._problem, self._told.only(rows), self._old[places])
        agrees = like.overlaps & ~like.differs & (may_blur | ~like.is_blurred)
        # A row that lacks outputs fits more evaluations, so the fullest choose first.
        order = np.lexsort((np.isnan(self._values[rows]).sum(axis=1), like.is_blurred))
        order = order[agrees[order]]
        assign(self.index, self._is_free, rows[order], places[order])

    def _rounded_proposals(self) -> Iterator[tuple[int, int]]:
        """Rows and evaluations of which one has computed settings, and the other those rounded."""
        rows, places = self._left, np.flatnonzero(self._is_free)
        ours, theirs = self._told.only(rows), self._old[places]
        for row, place in self._roundings(ours, theirs):
            yield rows[row], places[place]
        for place, row in self._roundings(theirs, ours):
            yield rows[row], places[place]

    def _roundings(self, rounded: Told | Rows, exact: Told | Rows) -> Iterator[tuple[int, int]]:
        points, exact_points = rounded.points, exact.points
        is_long, keys = is_computed(exact_points), _keys(exact_points)
        groups = _grouped(keys, np.flatnonzero(is_long.any(axis=1)))
        rare = np.array([at for one in groups.values() if len(one) <= _MOST_REPEATS for at in one])
        if len(rare):
            room = point_leeways(self._problem, rounded, _ROUNDED_SHARE)
            for row, near in enumerate(within(points, room, exact_points[rare])):
                for at in rare[near[:_MOST_REPEATS]].tolist():
                    if (is_long[at] | (points[row] == exact_points[at])).all():
                        yield row, at

    def _rounded_results(self) -> Iterator[tuple[int, int]]:
        """Rows and evaluations whose computed results are the same to a spreadsheet."""
        rows = self._left
        places = np.flatnonzero(self._is_free & is_computed(self._old_values).any(axis=1))
        values = np.nan_to_num(self._values[rows])
        room = np.minimum(rounding(values), KEPT_BY_SPREADSHEETS * np.abs(values))
        ours = np.hstack([self._told.points[rows], values])
        theirs = np.hstack([self._old.points[places], np.nan_to_num(self._old_values[places])])
        room = np.hstack([np.zeros((len(rows), ours.shape[1] - values.shape[1])), room])
        for row, near in zip(rows.tolist(), within(ours, room, theirs), strict=True):
            yield from ((row, place) for place in places[near[:_MOST_REPEATS]].tolist())

    def _sharing_a_cell(self) -> Iterator[tuple[int, int]]:
        """Rows and evaluations of one setting with an output in common, of which one lacks some."""
        rows, places = self._left, np.flatnonzero(self._is_free)
        lacks = np.isnan(self._values[rows]).any(axis=1)
        lacked = np.isnan(self._old_values[places]).any(axis=1)
        found: dict[tuple[int, int], None] = {}
        for some, others in ((rows[lacks], places), (rows[~lacks], places[lacked])):
            if len(some) and len(others):
                theirs = _by_cell(self._old_keys, self._old_values, others)
                for cell, ours in _by_cell(self._keys, self._values, some).items():
                    is_few = len(ours) * len(theirs[cell]) <= _MOST_PAIRS
                    found |= dict.fromkeys((product if is_few else zip)(ours, theirs[cell]))
        yield from found

    def _former_versions(self) -> Iterator[tuple[int, int]]:
        """Rows that hold what an evaluation held before it was corrected."""
        if self._ledger.former:
            rows, ids = self._left, self._old.ids
            places = np.flatnonzero(np.isin(ids, list(self._ledger.former))).tolist()
            owners = {one: at for at in places for one in self._ledger.former[int(ids[at])]}
            ours = digests(self._problem.output_spec, self._told.only(rows)).tolist()
            yield from (
                (row, owners[one]) for row, one in zip(rows, ours, strict=True) if one in owners
            )

    def _release_answers(self) -> None:
        """With whole numbers an agent may propose an evaluation again, and get the same result.

        So copies of evaluations from before the latest ``ask`` are new, if they all answer it.
        """
        copies = np.flatnonzero(
            self._is_bare & (self.index >= 0) & (self.index < self._pending.since)
        )
        points = self._told.points[np.r_[self._left, copies]]
        if len(copies) and self._pending.asked(points, 0 * points)[-len(copies) :].all():
            self._is_free[self.index[copies]] = True
            self.index[copies] = -1

    def _rows_gone(self) -> tuple[Array, Array]:
        """The evaluations that were told with this file's rows, and those that surely were its own.

        Rows that came from Python or an earlier release go by their plates.
        """
        ids, sheets = self._old.ids, self._ledger.sheets
        found = set(ids[~self._is_free].tolist())
        remembered = np.concatenate([ids[:0], *(sheet.ids for sheet in sheets)])
        plates = np.where(np.isin(ids, remembered), 0, self._old.plates)
        groups = _grouped(plates.tolist(), np.flatnonzero(np.isin(plates, plates[~self._is_free])))
        unnamed = [ToldSheet("", ids[places]) for plate, places in groups.items() if plate]
        gone, own = [ids[:0]], [ids[:0]]
        for at, sheet in enumerate((*sheets, *unnamed)):
            if n_shared := len(found.intersection(sheet.ids.tolist())):
                gone.append(sheet.ids)
                if sheet.name == self._name or 2 * n_shared >= len(sheet.ids):
                    own.append(sheet.ids)
                if sheet.name == self._name or n_shared == len(sheet.ids):
                    self.earlier.append(at)
        namesakes = [sheet for sheet in sheets if sheet.name == self._name]
        if not found and namesakes and len(namesakes[-1].ids) == len(self.index):
            gone = own = [namesakes[-1].ids]
        return np.isin(ids, np.concatenate(gone)), np.isin(ids, np.concatenate(own))


def _keys(rows: Array) -> list[bytes]:
    return [row.tobytes() for row in np.where(np.isnan(rows), np.inf, rows + 0.0)]


def _grouped(keys: Keys, rows: Array) -> dict[Hashable, list[int]]:
    groups = defaultdict(list)
    for row in rows.tolist():
        groups[keys[row]].append(row)
    return dict(groups)


def _in_order(keys: Keys, rows: Array, old_keys: Keys, places: Array) -> Pairs:
    """Pair the rows of each key with the last of the evaluations that have it."""
    theirs = _grouped(old_keys, places)
    for key, ours in _grouped(keys, rows).items():
        yield from zip(ours, theirs.get(key, [])[-len(ours) :], strict=False)


def _by_cell(keys: list[bytes], values: Array, rows: Array) -> dict[Hashable, list[int]]:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, column in np.argwhere(~np.isnan(values[rows])).tolist():
        groups[keys[rows[row]], column, values[rows[row], column]].append(int(rows[row]))
    return groups
