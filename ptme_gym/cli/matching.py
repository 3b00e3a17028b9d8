"""Which evaluation each row of a sheet is.

A row is the first evaluation, not taken by another row, that has

1. its id;
2. its values, in the earlier sheet that the file continues;
3. its settings or its results, in that sheet: then the row was changed;
4. its values, anywhere on record.

Any other row is new. One whose id is not on record can only be an evaluation told without an id.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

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
from ptme_gym.agents.search.agent import SearchAgent, ledger_of, scheduler_of
from ptme_gym.agents.told import Told
from ptme_gym.cli.sheet import Sheet
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ids import NO_ID, stand_ins
from ptme_gym.evaluation.rows import Rows
from ptme_gym.spaces.rounding import is_computed, within
from ptme_gym.tables.names import listed

# Without an id, a proposal on record is known again if rounding has moved it by this share of a
# side at most, and if it was not made more often than this. Typed values must match exactly.
_ROUNDED_SHARE = 0.01
_MOST_REPEATS = 4
# In the order of each output, a row is compared with so many evaluations on either side of it.
_REACH = 16

Pairs = Iterable[tuple[int, int]]


class Matching:
    """Matches the rows of a file. Each evaluation accounts for one row at most.

    Attributes:
        index: The place on record of each row's evaluation, or -1.
        is_changed: Whether the row has neither that evaluation's id nor its values.
        renames: Whether the evaluation was told without the id that the row has.
    """

    def __init__(
        self, agent: SearchAgent, sheet: Sheet, is_own: Array, *, correct: bool, replicates: bool
    ) -> None:
        self._problem, self._ledger = agent.problem, ledger_of(agent)
        self._pending = scheduler_of(agent).pending
        self._sheet, self._correct, self._replicates = sheet, correct, replicates
        self._told, self._old = told, old = sheet.told, agent._record.rows()
        spec, ids = self._problem.output_spec, told.results.all_ids()
        # Each of these has an array for the rows, and one for the evaluations.
        self._values = used_values(spec, told.results, old.results)
        self._settings = _labels([told.points, old.points])
        self._digests = [digests(spec, told), digests(spec, old)]
        self._places = dict(zip(old.ids.tolist(), range(len(old)), strict=True))
        self._sheets = self._earlier_sheets()
        self.index, self._is_free = np.full(len(ids), -1), np.ones(len(old), bool)
        self.is_changed, self.renames = np.zeros((2, len(ids)), bool)
        self._find_ids(is_own)
        self._find_by_values(ids, is_own)

    def _find_by_values(self, ids: Array, is_own: Array) -> None:
        old = self._old
        issued = np.r_[self._pending.ids, stand_ins(old.ids[old.asked], inverse=True)]
        is_bare, is_unseen = ids == NO_ID, (self.index < 0) & np.isin(ids, issued)
        is_late = np.arange(len(old)) >= self._pending.since
        in_sheet, is_meant = self._predecessor(is_own, is_bare & self._sheet.is_measured)

        def continues() -> bool:
            return not self._is_free[in_sheet].all()

        # What was told from here since the latest proposals were made cannot answer them.
        is_recent = bool((is_own & is_late & in_sheet).any())
        is_bare &= ~self._find_told(is_bare, in_sheet, is_recent or continues())
        stands_in = np.isin(old.ids, stand_ins(ids))
        self._find_copies(is_unseen, stands_in | (is_late & ~old.asked))
        was_bare = in_sheet & (stands_in | ~old.asked | np.isin(old.ids, self._ledger.marks))
        is_unseen &= ~self._find_told(is_unseen, was_bare, is_recent or continues())
        if continues() or is_meant:
            self._find_changed(is_bare, in_sheet)
            self._find_changed(is_unseen, was_bare)
        self.renames |= is_unseen & (self.index >= 0)
        is_bare &= ~self._find_told(is_bare, self._is_free, is_sure=False)
        if not continues():  # a row that nobody asked for may then correct any evaluation
            is_bare[is_bare] = ~self._are_open(is_bare)
            self._find_changed(is_bare, self._is_free, in_sheet=False)

    def _earlier_sheets(self) -> list[Array]:
        """The places of the ledger's sheets, and then of the other rows that were told together."""
        places, plates, sheets = self._places, self._old.plates.copy(), []
        for _, ids in self._ledger.sheets:
            sheets.append(np.array([places[one] for one in ids.tolist() if one in places], int))
            plates[sheets[-1]] = 0
        return sheets + [np.array(one) for one in _grouped(plates, np.flatnonzero(plates)).values()]

    def _predecessor(self, is_own: Array, rows: Array) -> tuple[Array, bool]:
        """The sheet last told from here, or else the one that the file has most of, at least half.

        And whether ``--correct`` means that sheet, even if all of these rows have changed.
        """
        name, sheets = self._sheet.path.name, self._sheets
        own = [sheets[at] for at, one in enumerate(self._ledger.sheets) if one.name == name]
        own.sort(key=lambda places: places[is_own[places]].max(initial=-1))
        shares = _shares(self._digests, self._sheet.is_measured, sheets)
        ranks = sorted((share, len(sheets[at]), at) for at, share in enumerate(shares))
        likely = own or [sheets[at] for share, _, at in ranks if 2 * share >= 1]
        places = likely[-1] if likely else np.empty(0, int)
        is_meant = _shares(self._settings, rows, own[-1:]) == [1] or (
            len(own) > 0 and len(places) == rows.sum() and not self._are_open(rows).any()
        )
        return np.isin(np.arange(len(self._old)), places), self._correct and is_meant

    def _are_open(self, rows: Array, *, rounded: bool = True) -> Array:
        told = self._told.only(rows)
        ids, leeways = told.results.all_ids(), told.leeways * rounded
        return self._pending.answered(ids, told.points, leeways) != NO_ID

    def _left(self, rows: Array, places: Array) -> tuple[Array, Array]:
        rows = rows & self._sheet.is_measured & (self.index < 0)
        return np.flatnonzero(rows), np.flatnonzero(places & self._is_free)

    def _take(self, pairs: Pairs) -> None:
        assign(self.index, self._is_free, *np.array(list(pairs), int).reshape(-1, 2).T)

    def _find_ids(self, is_own: Array) -> None:
        """Rows with a result choose before emptied ones, and a file's own evaluations go first."""
        old, rows, places = self._old, self._sheet.is_measured, self._places
        self.index[rows], self.renames[rows] = found_by_id(
            self._problem, self._told.only(rows), old, self._ledger, is_own
        )
        self._is_free[self.index[self.index >= 0]] = False
        named = families(np.where(rows, NO_ID, self._told.results.all_ids()), old, self._ledger)
        pairs = [(at, places[one]) for at, ids in enumerate(named) for one in ids if one in places]
        self._take(sorted(pairs, key=lambda pair: not is_own[pair[1]]))

    def _find_told(self, rows: Array, places: Array, is_sure: bool) -> Array:
        """Find copies, but for those that answer open proposals, which are returned.

        On discrete settings an agent may propose an evaluation again, and get the same result.
        The copies are new if all other rows are proposals too. They were told before if the file
        holds an earlier sheet whole, or nothing else. If both or neither is so, the user decides.
        """
        is_left, sheets = self.index < 0, [one[self._is_free[one]] for one in self._sheets]
        self._find_copies(rows, places)
        copies = is_left & (self.index >= 0)
        if is_sure or not (copies.any() and self._are_open(copies, rounded=False).all()):
            return copies & False
        is_new = bool(self._are_open(is_left).all())
        if is_new == (copies.all() or 1 in _shares(self._settings, is_left, sheets)):
            # A flag answers one question, so not this one if a row has changed.
            if not (self._correct or self._replicates) or self.is_changed.any():
                raise UsageError(
                    f"{self._sheet.source} is ambiguous in row "
                    f"{listed(self._sheet.numbers[copies].tolist())}: each equals an earlier "
                    "evaluation, but also answers an open proposal. Nothing was told. Add "
                    "--correct if they were told before, or --replicates if they are new. If only "
                    "some are new, or other rows have changed, move the new ones to another file."
                )
            is_new = self._replicates
        if is_new:
            self._is_free[self.index[copies]] = True
            self.index[copies] = -1
        return copies & is_new

    def _find_copies(self, rows: Array, places: Array) -> None:
        """Equal rows go first, then rounded or incomplete ones, then those since corrected."""
        self._take(_in_order(self._digests, *self._left(rows, places)))
        self._take_agreeing(self._rounded(*self._left(rows, places)), may_blur=True)
        self._take_agreeing(self._neighbours(*self._left(rows, places)), may_blur=False)
        rows, places = self._left(rows, places)
        ids, former = self._old.ids, self._ledger.former
        owners = {was: at for at in places.tolist() for was in former.get(ids[at], ())}
        self._take((at, owners[one]) for at in rows if (one := self._digests[0][at]) in owners)

    def _find_changed(self, rows: Array, places: Array, *, in_sheet: bool = True) -> None:
        was_left = self.index < 0
        self._take(_in_order(self._settings, *self._left(rows, places)))
        self._take(self._rounded(*self._left(rows, places)))
        if in_sheet:
            emptied = np.flatnonzero(rows & was_left & ~self._sheet.is_measured)
            self._take(_in_order(self._settings, emptied, np.flatnonzero(places & self._is_free)))
            rows = rows & ~np.isnan(self._values[0]).all(axis=1)
            self._take(_in_order(_labels(self._values), *self._left(rows, places)))
        self.is_changed |= was_left & (self.index >= 0)

    def _take_agreeing(self, pairs: Pairs, *, may_blur: bool) -> None:
        rows, places = np.array(list(pairs), int).reshape(-1, 2).T
        told = self._told.only(rows)
        like = likeness(self._problem, told, self._old[places])
        may_differ = may_blur & (told.results.all_ids() == NO_ID)
        agrees = like.overlaps & ~like.differs & (may_differ | ~like.is_blurred)
        # A row that lacks outputs fits more evaluations, so the fullest choose first, the nearest.
        ours = self._values[0][rows]
        gaps = np.nansum(abs(ours - self._values[1][places]), axis=1)
        order = np.lexsort((gaps, np.isnan(ours).sum(axis=1), like.is_blurred))
        order = order[agrees[order]]
        assign(self.index, self._is_free, rows[order], places[order])

    def _rounded(self, rows: Array, places: Array) -> Iterator[tuple[int, int]]:
        """Rows and evaluations of which one has computed settings, and the other those rounded."""
        if len(rows) and len(places):
            ours, theirs = self._told.only(rows), self._old[places]
            yield from ((rows[i], places[j]) for i, j in self._roundings(ours, theirs))
            yield from ((rows[i], places[j]) for j, i in self._roundings(theirs, ours))

    def _roundings(self, rounded: Told | Rows, exact: Told | Rows) -> Iterator[tuple[int, int]]:
        points, exact_points = rounded.points, exact.points
        is_long, (labels,) = is_computed(exact_points), _labels([exact_points])
        rare = np.flatnonzero(is_long.any(axis=1) & (np.bincount(labels)[labels] <= _MOST_REPEATS))
        room = point_leeways(self._problem, rounded, _ROUNDED_SHARE)
        for row, near in enumerate(within(points, room, exact_points[rare])):
            for at in rare[near[:_MOST_REPEATS]].tolist():
                if (is_long[at] | (points[row] == exact_points[at])).all():
                    yield row, at

    def _neighbours(self, rows: Array, places: Array) -> Pairs:
        """Rows and evaluations of one setting with an output that is the same to a spreadsheet."""
        pairs: dict[tuple[int, int], None] = {}
        for ours, theirs in zip(self._values[0].T, self._values[1].T, strict=True):
            some, keys = _sorted(self._settings[0], ours, rows)
            others, old_keys = _sorted(self._settings[1], theirs, places)
            # Among equal cells, the nth row lies beside the nth evaluation.
            beside = old_keys.searchsorted(keys) + np.arange(len(keys)) - keys.searchsorted(keys)
            for step in sorted(range(-_REACH, _REACH + 1), key=abs) if len(others) else ():
                at = np.clip(beside + step, 0, len(others) - 1)
                gaps = keys - old_keys[at]
                near = (gaps.real == 0) & (abs(gaps) <= KEPT_BY_SPREADSHEETS * abs(keys.imag))
                pairs |= dict.fromkeys(zip(some[near], others[at[near]], strict=True))
        return pairs


def _sorted(settings: Array, cells: Array, rows: Array) -> tuple[Array, Array]:
    """The rows that have a cell, by setting and then by cell, which is how complex keys sort."""
    rows = rows[~np.isnan(cells[rows])]
    rows = rows[np.lexsort((cells[rows], settings[rows]))]
    return rows, settings[rows] + 1j * cells[rows]


def _labels(tables: list[Array]) -> list[Array]:
    """A number for each row of some tables, which equal rows share."""
    seen: dict[bytes, int] = {}
    cells = (np.where(np.isnan(one), np.inf, one + 0.0) for one in tables)
    return [np.array([seen.setdefault(r.tobytes(), len(seen)) for r in one], int) for one in cells]


def _shares(keys: list[Array], rows: Array, sheets: list[Array]) -> list[float]:
    """For each sheet, the share of its evaluations that have a row with their key."""
    ours = Counter(keys[0][rows].tolist())
    return [(Counter(keys[1][one].tolist()) & ours).total() / max(len(one), 1) for one in sheets]


def _grouped(keys: Array, rows: Array) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for key, row in zip(keys[rows].tolist(), rows.tolist(), strict=True):
        groups[key].append(row)
    return groups


def _in_order(keys: list[Array], rows: Array, places: Array) -> Pairs:
    """Pair the rows of each key with the last of the evaluations that have it."""
    theirs = _grouped(keys[1], places)
    for key, ours in _grouped(keys[0], rows).items():
        yield from zip(ours, theirs[key][-len(ours) :], strict=False)
