"""Rows that are on record already: which they are, how they differ, and what they become."""

from collections.abc import Container, Iterator
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.agents.told import Told
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ids import NO_ID, next_id, slips, spelt, stand_ins
from ptme_gym.evaluation.outputs import Outcomes, OutputSpec
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.ledger import Ledger
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.rounding import is_computed, leeways, rounding

#: A spreadsheet's general format keeps a computed result to this share of its size.
KEPT_BY_SPREADSHEETS = 1e-5
# A result can be an earlier one rounded only if it is this close, relative to its size.
_ROUNDED_RESULT = 0.05


class Likeness(NamedTuple):
    """How each of some rows compares with an evaluation. A spreadsheet's rounding does not count.

    Attributes:
        differs: It has another value, or only one of the two has any result.
        is_blurred: One of its values differs by no more than a person's rounding.
        has_more: It has an output that the evaluation lacks.
        has_less: It lacks one that the evaluation has.
        overlaps: They have an output in common, or neither has any.
    """

    differs: Array
    is_blurred: Array
    has_more: Array
    has_less: Array
    overlaps: Array

    @property
    def agrees(self) -> Array:
        """Whether their values alone show them to be one measurement."""
        return self.overlaps & ~self.differs & ~self.is_blurred


def likeness(problem: Problem, new: Told | Rows, old: Rows) -> Likeness:
    """Compare each row with the evaluation in the same place."""
    ours, theirs = new.points, old.points
    gaps = np.abs(ours - theirs)
    rooms = (point_leeways(problem, rows) for rows in (new, old))
    is_near = gaps <= np.maximum(*rooms)
    is_same = (gaps == 0) | (is_near & (is_computed(ours) | is_computed(theirs)))
    differs = ~(is_same | is_near).all(axis=1)
    is_blurred = ~is_same.all(axis=1)

    ours, theirs = used_values(problem.output_spec, new.results, old.results)
    gaps = np.abs(ours - theirs)
    room = np.minimum(
        np.maximum(rounding(ours), rounding(theirs)), KEPT_BY_SPREADSHEETS * abs(ours)
    )
    is_other = gaps > np.where(is_computed(ours) | is_computed(theirs), room, 0.0)
    is_far = gaps > np.minimum(rounding(ours), _ROUNDED_RESULT * np.abs(ours))
    has: Any = ~np.isnan(ours)
    had: Any = ~np.isnan(theirs)
    return Likeness(
        differs=differs | (is_other & is_far).any(axis=1) | (has.any(axis=1) != had.any(axis=1)),
        is_blurred=is_blurred | is_other.any(axis=1),
        has_more=(has & ~had).any(axis=1),
        has_less=(had & ~has).any(axis=1),
        overlaps=(has & had).any(axis=1) | ~(has | had).any(axis=1),
    )


def point_leeways(problem: Problem, rows: Told | Rows, *share: float) -> Array:
    """The ``leeways`` of each task and its solution."""
    parts = (problem.task_bounds, rows.tasks), (problem.solution_bounds, rows.solutions)
    return np.hstack([leeways(bounds, points, *share) for bounds, points in parts])


def used_values(spec: OutputSpec, new: Outcomes, old: Outcomes) -> list[Array]:
    """The outputs that the problem uses, in the same columns for both. NaN stands for none."""
    values = spec.values(Outcomes.joined([new, old]))
    return np.split(np.where(np.isfinite(values), values, np.nan), [len(new)])


def digests(spec: OutputSpec, rows: Told | Rows) -> Array:
    """A hash of each row's task, solution and used outputs."""
    results = rows.results
    columns = [results.output(name) for name in spec.used] if spec.is_named else [results.fitness]
    hashes = [blake2b(point.tobytes(), digest_size=7) for point in rows.points + 0.0]
    for column in columns:
        values = np.where(np.isfinite(column), column + 0.0, np.inf)
        for one, cells in zip(hashes, values, strict=True):
            one.update(cells.tobytes() if cells.min() < np.inf else b"none")  # whatever its length
    return np.array([int.from_bytes(one.digest()) for one in hashes], np.int64)


def outdated(problem: Problem, rows: Told | Rows, ids: Array, ledger: Ledger) -> Array:
    """Which rows hold what the evaluations with these ids held before they were changed."""
    is_outdated = np.isin(ids, list(ledger.former))
    some = rows.only(is_outdated) if isinstance(rows, Told) else rows[is_outdated]
    pairs = zip(ids[is_outdated].tolist(), digests(problem.output_spec, some).tolist(), strict=True)
    is_outdated[is_outdated] = [digest in ledger.former[one] for one, digest in pairs]
    return is_outdated


def family(one: int, known: Container[int]) -> Iterator[int]:
    """The known ids of an evaluation and of its replicates, each of which has the ``next_id``."""
    while one in known:
        yield one
        one = next_id(one)


def families(ids: Array, old: Rows, ledger: Ledger) -> list[list[int]]:
    """The ``family`` of each id, with the members that were removed."""
    known = {*old.ids.tolist(), *ledger.former} if ids.any() else ()
    return [list(family(one, known)) for one in ids.tolist()]


def foreign_ids(ids: Array, old: Rows, ledger: Ledger, open_ids: Array) -> Array:
    """Which ids are another agent's. One that is nearly this agent's own is refused."""
    answered = stand_ins(old.ids[old.asked], inverse=True)
    known = np.concatenate([old.ids, answered, open_ids, np.array(list(ledger.former), np.int64)])
    is_foreign = (ids != NO_ID) & ~np.isin(ids, known)
    for pair in slips(ids[is_foreign], known):
        given, meant = spelt(np.array(pair))
        raise UsageError(
            f"This agent never gave out the id {given}, but it did give out {meant}. Nothing was "
            "told. Mend the id, or clear it if the row is another experiment."
        )
    return is_foreign


def found_by_id(
    problem: Problem, told: Told, old: Rows, ledger: Ledger, is_own: Array | None = None
) -> tuple[Array, Array]:
    """Each row's place on record or -1, and whether that evaluation was told without this id.

    Among replicates and rows that share an id, those that agree find each other first, and then
    the evaluations that the teller ``is_own``.
    """
    ids = told.results.all_ids()
    places = dict(zip(old.ids.tolist(), range(len(old)), strict=True)) if ids.any() else {}
    others = stand_ins(ids)
    pairs = [
        (row, places[member])
        for row, members in enumerate(families(ids, old, ledger))
        for member in (members[::-1] if places.keys() & members else [others[row]])
        if member in places
    ]
    rows, found = np.array(pairs, int).reshape(-1, 2).T
    stands_in = old.ids[found] == others[rows]
    like = likeness(problem, told.only(rows), old[found])
    is_others = np.zeros(len(rows), bool) if is_own is None else ~is_own[found]
    order = np.lexsort((is_others, like.has_more | like.has_less, like.is_blurred, like.differs))
    order = order[(like.agrees | ~stands_in)[order]]
    index = np.full(len(ids), -1)
    assign(index, np.ones(len(old), bool), rows[order], found[order])
    return index, np.isin(np.arange(len(ids)), rows[stands_in & (index[rows] == found)])


def taken_back(problem: Problem, told: Told, old: Rows, ledger: Ledger) -> Array:
    """For each row, the id of a removed evaluation that held its values, or ``NO_ID``."""
    ids, spec = told.results.all_ids(), problem.output_spec
    found = np.full(len(ids), NO_ID)
    if removed := ledger.former and ledger.former.keys() - old.ids.tolist():
        held = set(digests(spec, old).tolist())
        bare = {was: one for one in removed for was in ledger.former[one] if was not in held}
        pairs = zip(families(ids, old, ledger), digests(spec, told).tolist(), strict=True)
        for row, (members, digest) in enumerate(pairs):
            own = (one for one in members if one in removed and digest in ledger.former[one])
            found[row] = bare.get(digest, NO_ID) if ids[row] == NO_ID else next(own, NO_ID)
    return found


def assign(index: Array, is_free: Array, rows: Array, places: Array) -> None:
    """Go through pairs in order, and give each row without a place its first that is free."""
    for row, place in zip(rows.tolist(), places.tolist(), strict=True):
        if index[row] < 0 and is_free[place]:
            index[row] = place
            is_free[place] = False


def with_free_ids(told: Told, taken: Array) -> Told:
    """New rows, of which any whose id is taken, by the record or by another row, is a replicate."""
    ids = told.results.all_ids().tolist()
    known = set(taken.tolist()) if any(ids) else set()
    latest: dict[int, int] = {}
    for row, one in enumerate(ids):
        if one != NO_ID:
            ids[row] = latest.get(one, one)
            while ids[row] in known:
                ids[row] = next_id(ids[row])
            latest[one] = ids[row]
            known.add(ids[row])
    return told.with_ids(np.array(ids, np.int64))


def amended(spec: OutputSpec, old: Rows, places: Array, new: Told | Rows, replaces: Array) -> Rows:
    """Evaluations of which those at ``places`` take a new row's values.

    A row that ``replaces`` gives all of them. Any other only fills in the outputs that are missing.
    """
    tasks, solutions = old.tasks.copy(), old.solutions.copy()
    tasks[places[replaces]] = new.tasks[replaces]
    solutions[places[replaces]] = new.solutions[replaces]

    def merged(before: Array, given: Array, is_used: bool) -> Array:
        wins = replaces if given.ndim == 1 else replaces[:, None]
        takes = wins & (is_used | np.isfinite(given)) | ~np.isfinite(before[places])
        after = before.copy()
        after[places] = np.where(takes, given, before[places])
        return after

    both = Outcomes.joined([old.results, new.results])
    before, given = both[: len(old)], both[len(old) :]
    used = set(spec.used)
    outputs = {k: merged(v, given.outputs[k], k in used) for k, v in before.outputs.items()}
    if spec.is_named:
        values = spec.values(Outcomes(np.full(len(old), np.nan), outputs))
        fitness = np.where(np.isfinite(values).all(axis=1), values[:, 0], np.nan)
    else:
        fitness = merged(before.fitness, given.fitness, True)
        outputs |= {spec.objective: fitness} if spec.objective in outputs else {}
    reasons = before.all_reasons().copy()
    has_reason = given.all_reasons() != ""
    reasons[places] = np.where(replaces | has_reason, given.all_reasons(), reasons[places])
    results = Outcomes(fitness, outputs, old.ids, reasons)
    return Rows(tasks, solutions, results, old.plates, old.asked)
