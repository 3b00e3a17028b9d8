"""Join the evaluations of two copies of one agent, by their ids."""

import warnings
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.amending import amended, digests, family, likeness, outdated, used_values
from ptme_gym.agents.pending import Pending
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.ids import next_id, spelt, stand_ins
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.agent_file import AgentFile, begins_with
from ptme_gym.learning.ledger import Ledger
from ptme_gym.problem.problem import Problem
from ptme_gym.tables.names import listed


class News(NamedTuple):
    """What one copy, the host, gets from another.

    Attributes:
        added: Evaluations that it lacks.
        changed: All of its own evaluations, if any of them changes.
    """

    added: Rows
    changed: Rows | None


def news_for(problem: Problem, host: Rows, ledger: Ledger, guest: Rows, theirs: Ledger) -> News:
    """Of two versions of an evaluation, one that was made from the other replaces it.

    Otherwise they fill each other in or, if they disagree, both count. The ``ledger`` is the
    host's, and notes what changes.
    """
    spec, host_ids = problem.output_spec, host.ids
    host, guest = (
        _identified(problem, host, guest, theirs),
        _identified(problem, guest, host, ledger),
    )
    is_renamed = host.ids != host_ids
    _, at_host, at_guest = np.intersect1d(host.ids, guest.ids, return_indices=True)
    is_unlike = _unlike(problem, host[at_host], guest[at_guest])
    at_host, at_guest = at_host[is_unlike], at_guest[is_unlike]
    ours, others = host[at_host], guest[at_guest]
    is_outdated, is_ahead = (
        outdated(problem, ours, ours.ids, theirs),
        outdated(problem, others, others.ids, ledger),
    )
    for row in np.flatnonzero(is_outdated & is_ahead).tolist():  # a correction was undone
        one = int(ours.ids[row])
        is_outdated[row] = len(theirs.former[one]) > len(ledger.former[one])
    like = likeness(problem, others, ours)
    is_apart = ~is_outdated & ~is_ahead
    disagrees = is_apart & (like.differs | like.is_blurred)
    takes = is_outdated | (is_apart & ~disagrees & like.has_more)

    is_new = ~np.isin(guest.ids, host.ids)
    is_new[is_new] = ~_removed(problem, guest[is_new], theirs, ledger)
    is_removed = ~np.isin(host.ids, guest.ids)
    is_removed[is_removed] = _removed(problem, host[is_removed], ledger, theirs)
    added = guest[is_new]
    if disagrees.any():
        added = Rows.joined([added, _as_replicates(problem, others[disagrees], host, added)])

    changed = None
    if takes.any() or is_removed.any() or is_renamed.any():
        changed = amended(spec, host, at_host[takes], others[takes], is_outdated[takes])
        changed = changed[~is_removed]
    ledger.take_in(theirs)
    ledger.rename(host_ids[is_renamed], host.ids[is_renamed])
    for rows in (ours[takes & is_apart], others[is_apart & ~disagrees & like.has_less]):
        ledger.note_former(rows.ids, digests(spec, rows))
    return News(added, changed)


def with_ids_of(ours: Rows, theirs: Rows, problem: Problem) -> Rows:
    """Their evaluations, in which one that both have learnt from the same seed has our id."""
    count = min(len(ours), len(theirs))
    is_same = ~_unlike(problem, ours[:count], theirs[:count])
    is_same &= (ours.plates[:count] == 0) & (theirs.plates[:count] == 0)
    is_same &= ~np.isin(ours.ids[:count], theirs.ids) & ~np.isin(theirs.ids[:count], ours.ids)
    ids = theirs.ids.copy()
    ids[:count][is_same] = ours.ids[:count][is_same]
    return theirs.with_ids(ids)


def n_own(copy: AgentFile, other: AgentFile) -> int:
    """How many evaluations and proposals one copy of an agent has, and another has not heard of."""
    ours, theirs = (
        np.r_[one.rows.ids, Pending(one.search["pending"]).ids] for one in (copy, other)
    )
    return int((~np.isin(ours, theirs)).sum())


def has_news(theirs: AgentFile, ours: AgentFile) -> bool:
    """Whether another copy may have anything that ours lacks."""
    found, known = (
        np.concatenate([rows.ids for rows in (one.rows, *one.ahead.rows())])
        for one in (theirs, ours)
    )
    former = ours.ledger.former
    return bool(
        n_own(theirs, ours)
        or not np.isin(found, known).all()
        or any(former.get(one, [])[: len(was)] != was for one, was in theirs.ledger.former.items())
        or not begins_with(ours.rows, theirs.rows)
    )


def _identified(problem: Problem, ours: Rows, theirs: Rows, their_ledger: Ledger) -> Rows:
    """Our evaluations, of which one that only they were told with its id gets that id."""
    _, at, there = np.intersect1d(ours.ids, stand_ins(theirs.ids), return_indices=True)
    ids, given = ours.ids.copy(), theirs.ids[there]
    is_same = likeness(problem, ours[at], theirs[there]).agrees
    is_same |= outdated(problem, ours[at], given, their_ledger)
    is_same &= ~np.isin(given, ids) & ~np.isin(ids[at], theirs.ids)
    ids[at[is_same]] = given[is_same]
    return ours.with_ids(ids)


def _removed(problem: Problem, rows: Rows, ledger: Ledger, theirs: Ledger) -> Array:
    """Which of one copy's rows the other has removed, unless they were told again after that."""
    is_removed = outdated(problem, rows, rows.ids, theirs)
    ids = rows.ids[is_removed].tolist()
    is_removed[is_removed] = [len(theirs.former[i]) >= len(ledger.former.get(i, ())) for i in ids]
    return is_removed


def _unlike(problem: Problem, first: Rows, second: Rows) -> Array:
    values = used_values(problem.output_spec, first.results, second.results)
    ours, theirs = np.hstack([first.points, values[0]]), np.hstack([second.points, values[1]])
    return ((ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))).any(axis=1)


def _as_replicates(problem: Problem, rows: Rows, *known: Rows) -> Rows:
    """Rows under the next free ids, but for those that an earlier merge has brought already."""
    everything, spec = Rows.joined(known), problem.output_spec
    places = dict(zip(everything.ids.tolist(), range(len(everything)), strict=True))
    ids, is_new = rows.ids.copy(), np.ones(len(rows), bool)
    claimed: set[int] = set()
    for row, digest in enumerate(digests(spec, rows)):
        members = list(family(int(ids[row]), places))
        is_new[row] = digest not in digests(spec, everything[[places[one] for one in members]])
        free = next_id(members[-1])
        while free in claimed or free in places:
            free = next_id(free)
        claimed.add(free)
        ids[row] = free
    if is_new.any():
        warnings.warn(
            f"This agent and its file have different results for the evaluations "
            f"{listed(spelt(rows.ids[is_new]).tolist())}. Both count, as replicates.",
            stacklevel=6,
        )
    return rows.with_ids(ids)[is_new]
