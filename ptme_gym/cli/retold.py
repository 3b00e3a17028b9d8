"""Which rows of a sheet an agent has been told before.

Rows have no ids, so that any log can be told. A row is known by its values, allowing for a
spreadsheet that has rounded them in between.
"""

from typing import NamedTuple

import numpy as np

from ptme_gym.agents.pending import Pending
from ptme_gym.agents.told import Told, with_leeways
from ptme_gym.cli.sheet import Sheet
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.record import Record
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.rounding import paired, rounding, within

# A result is an earlier one rounded only if it is this close, relative to its size: 1 is not 1.4.
_ROUNDED_RESULT = 0.05
# A spreadsheet's general format keeps about nine digits.
_SAME_RESULT = 1e-7


class Retold(NamedTuple):
    """For each row of a sheet, the index of an earlier evaluation, or -1.

    Attributes:
        same: One of which the row is a copy.
        other: One that differs in its result alone, or stood in this file and has only that alike.
        has_less: Whether a copy lacks an output, or has visibly fewer digits in one.
        has_more: Whether a copy has an output that the earlier evaluation lacks.
    """

    same: Array
    other: Array
    has_less: Array
    has_more: Array


def on_record(problem: Problem, record: Record) -> Told:
    """An agent's evaluations, as if they were told anew."""
    return with_leeways(problem, record.tasks, record.solutions, record.results)[0]


def compare(problem: Problem, sheet: Sheet, earlier: Told, pending: Pending) -> Retold:
    """Match a sheet to the evaluations on record. Each of those accounts for one row at most."""
    told = sheet.told
    twins = _twins(told, earlier)
    for row in np.flatnonzero(~sheet.is_measured).tolist():
        twins[row] = twins[row][:0]
    new, old = _numbers(problem, told.results, earlier.results)
    copies = [
        found[_agreeing(new[row], old[found], sheet.has_failed[row])]
        for row, found in enumerate(twins)
    ]
    same, is_asked = _copies_or_answers(told, copies, np.isnan(new).sum(axis=1), pending)

    copied, others = same[same >= 0], []
    beside = np.setdiff1d(np.r_[copied - 1, copied + 1], np.r_[-1, copied, len(old)])
    for row, found in enumerate(twins):
        if same[row] >= 0:
            found = found[:0]
        elif len(found) or is_asked[row] or sheet.has_failed[row] or not sheet.is_measured[row]:
            found = np.setdiff1d(found, np.r_[copied, copies[row]])[::-1]
        else:  # the result may be the old one, and a task or solution value corrected
            found = beside[np.isclose(old[beside], new[row], 0, 0, equal_nan=True).all(axis=1)]
        if is_asked[row] and (copied >= pending.since).all():
            found = found[found >= pending.since]
        # A file's rows stand together on record. An open proposal outweighs any row further off.
        distances = np.abs(found[:, None] - copied).min(axis=1, initial=len(old) + 1)
        ranked = distances.argsort(kind="stable")
        others.append(found[ranked[distances[ranked] == 1] if is_asked[row] else ranked])
    has_less, has_more = np.zeros((2, len(same)), bool)
    before, now = old[copied], new[same >= 0]
    is_rounded = np.abs(before - now) > _SAME_RESULT * np.abs(before)
    has_less[same >= 0] = (is_rounded | (np.isnan(now) & ~np.isnan(before))).any(axis=1)
    has_more[same >= 0] = (np.isnan(before) & ~np.isnan(now)).any(axis=1)
    return Retold(same, paired(others), has_less, has_more)


def _agreeing(new: Array, old: Array, has_failed: bool) -> Array:
    """Which of the old results a new one is a copy of, the nearest first.

    Either may lack outputs. They must agree on those that both have, and have one in common: a
    number or, if the new one says that it failed, an output that both lack.
    """
    if not len(old):
        return np.empty(0, int)
    room = np.minimum(rounding(new), _ROUNDED_RESULT * np.abs(new))
    room = np.maximum(room, np.minimum(rounding(old), _SAME_RESULT * np.abs(old)))
    gaps = np.abs(old - new)
    in_common = np.isnan(old) & np.isnan(new) if has_failed else gaps <= room
    close = np.flatnonzero(in_common.any(axis=1) & ~(gaps > room).any(axis=1))
    n_one_sided = (np.isnan(old[close]) != np.isnan(new)).sum(axis=1)
    return close[np.lexsort((np.nansum(gaps[close], axis=1), n_one_sided))]


def _copies_or_answers(
    told: Told, copies: list[Array], n_lacking: Array, pending: Pending
) -> tuple[Array, Array]:
    """The evaluation that each row is a copy of, or -1; and whether it answers a proposal.

    With whole numbers an agent may propose an evaluation again, and get the same result. So a
    sheet is taken to be new, or else the latest, if open proposals explain its other copies.
    """
    # A row that lacks outputs fits more evaluations, so the fullest rows choose first.
    turns = n_lacking.argsort(kind="stable")
    back = turns.argsort()
    copies = [copies[row] for row in turns]
    is_copy = paired(copies)[back] >= 0
    for first in (np.inf, pending.since, 0):
        same = paired([found[found >= first] for found in copies])[back]
        # Rows that can be nothing but an answer choose their proposals first.
        order = np.lexsort((is_copy, same >= 0))
        is_asked = np.empty(len(same), bool)
        is_asked[order] = pending.asked(told.rows[order], told.leeways[order])
        if is_asked[is_copy & (same < 0)].all():
            break
    return same, is_asked


def superseded(sheet: Sheet, earlier: Told, same: Array) -> Array:
    """For a sheet that is all on record, the latest evaluation before each row that it repeats."""
    twins = _twins(sheet.told, earlier)
    before = [
        np.setdiff1d(found[found < copy], same)[::-1]
        for found, copy in zip(twins, same, strict=True)
    ]
    return paired(before)


def _twins(told: Told, earlier: Told) -> list[Array]:
    """The earlier evaluations of each row's task and solution. Either may be the rounded one."""
    found = [set(near.tolist()) for near in within(told.rows, told.leeways, earlier.rows)]
    for index, rows in enumerate(within(earlier.rows, earlier.leeways, told.rows)):
        for row in rows:
            found[row].add(index)
    return [np.array(sorted(indices), int) for indices in found]


def _numbers(problem: Problem, new: Outcomes, old: Outcomes) -> list[Array]:
    """The outputs that the problem uses, in the same columns for both. NaN stands for none."""
    values = problem.output_spec.values(Outcomes.joined([new, old]))
    return np.split(np.where(np.isfinite(values), values, np.nan), [len(new)])
