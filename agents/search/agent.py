"""The agent around a search, which users can also ask and tell."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.agents.amending import (
    amended,
    digests,
    families,
    foreign_ids,
    found_by_id,
    likeness,
    outdated,
    taken_back,
    with_free_ids,
)
from ptme_gym.agents.merging import has_news, n_own, news_for, with_ids_of
from ptme_gym.agents.pending import UNASKED, Pending
from ptme_gym.agents.search.absent import AbsentSearch
from ptme_gym.agents.search.base import Search
from ptme_gym.agents.search.domain import Domain
from ptme_gym.agents.search.scheduler import Scheduler
from ptme_gym.agents.told import Told, told_rows, with_leeways
from ptme_gym.agents.told_table import split
from ptme_gym.core.checks import Array, check_bool, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import setting_names, split_settings
from ptme_gym.evaluation.ids import NO_ID, spelt, stand_ins
from ptme_gym.evaluation.record import Record
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.agent_file import AgentFile
from ptme_gym.learning.ledger import Ledger
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.tables.names import listed

# One ask() gives at most so many proposals, and so many numbers: 1 GiB, which searches copy.
_MAX_ASKED, _MAX_ASKED_NUMBERS = 1_000_000, 2**27


class SearchAgent(Agent):
    """An agent whose method is a ``Search``. A subclass names its own as ``search_class``.

    Args:
        resolution: How many cells the distilled archive has. By default it grows with the budget.
        options: The search's settings, and the options of ``Agent``.
    """

    search_class: type[Search] = AbsentSearch

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        resolution: int | None = None,
        **options: Any,
    ) -> None:
        settings, options = split_settings(self.search_class, options)
        super().__init__(env, seed=seed, **options)
        if resolution is not None:
            resolution = check_int("resolution", resolution, 1, 1_000_000)
            self._settings.update(resolution=resolution)
        self._search_settings = settings
        self._begin_search()
        self._settings.update(self._search.settings)

    def ask(self, n: int = 1, *, tasks: Any = None, named: bool = False) -> tuple[Any, Any]:
        """Propose evaluations for you to run: a batch of tasks and of solutions, in own units.

        Args:
            n: How many. The agent chooses their tasks.
            tasks: If the world chooses the tasks, give them here. Each gets one proposal, or a
                single one gets ``n``.
            named: Return two dicts of columns, in which a Choice is its label, and not two arrays.

        Returns:
            The tasks and the solutions, a row for each proposal.

        Raises:
            UsageError: A task is outside its bounds, or the agent cannot take so many proposals.
        """
        if np.ndim(n) or isinstance(n, dict):
            raise UsageError("n is a number of proposals. Give tasks by name: ask(tasks=...).")
        n, named = check_int("n", n, 1, _MAX_ASKED), check_bool("named", named)
        given = None if tasks is None else self._given_tasks(tasks, n)
        if given is None and self.problem.deals_tasks:
            raise UsageError(
                f"{self.problem.name} deals its own tasks: use learn(), or ask(tasks=...)."
            )
        n, spaces = n if given is None else len(given), self.problem.gym_spaces
        most = _MAX_ASKED_NUMBERS // (spaces.task.dim + spaces.solution.dim)
        check_int("n, for a problem of these dimensions,", n, 1, most)
        tasks, solutions = self._scheduler.ask(n, given)
        return (
            (spaces.task.named(tasks), spaces.solution.named(solutions))
            if named
            else (tasks, solutions)
        )

    def tell(
        self, tasks: Any, solutions: Any = None, fitness: Any = None, *, drop_outside: bool = False
    ) -> int:
        """Report evaluations, in own units: any that were asked for, even rounded, or others.

        Args:
            tasks: Their tasks. Or, alone, one table with a column for each task value, solution
                value and result, such as another agent's ``evaluations.columns()``. Or its
                ``evaluations``, which then keep their ids and the reasons of their failures.
                A row whose ``id`` is on record counts once, and may fill in missing outputs.
            solutions: Their solutions.
            fitness: Their fitness, or a dict of named outputs. A row may lack some outputs, as
                NaN or None: it keeps the others, and counts as failed. A row with no result at
                all needs ``on_error="skip"``.
            drop_outside: Leave out the rows that are outside the bounds or break a linear
                constraint, and do not refuse them.

        Returns:
            How many rows were left out.

        Raises:
            UsageError: A row or a result cannot be used. Nothing is recorded then.

        Example:
            >>> agent = PTME(Problem(None, {"heat": (0, 10)}, {"flow": (1, 4)}), seed=0)
            >>> tasks, solutions = agent.ask(2)
            >>> agent.tell(tasks, solutions, [0.7, 0.4])
            0
        """
        self._require_idle("tell")
        skips = self._options.on_error == "skip"
        drops = check_bool("drop_outside", drop_outside)
        if isinstance(tasks, Record) and solutions is None and fitness is None:
            return self._take_over(tasks, drops)
        told, n_dropped = told_rows(
            self.problem, tasks, solutions, fitness, may_fail=skips, drop_outside=drops
        )
        if told.results.ids is not None:
            open_ids = self._scheduler.pending.ids
            foreign_ids(told.results.ids, self._record.rows(), self._ledger, open_ids)
        self._tell_by_id(told, self._scheduler.tell)
        return n_dropped

    def _take_over(self, record: Record, drops: bool) -> int:
        """Tell the evaluations of an agent whose problem may have other bounds and limits."""
        problem, old, table = self.problem, record.rows(), record.columns()
        if not len(old):
            return 0
        told, n_dropped = told_rows(problem, table, None, None, may_fail=True, drop_outside=drops)
        if n_dropped:
            old = old[with_leeways(problem, *split(problem, table))[1]]
        results = replace(told.results, ids=old.ids, reasons=old.results.reasons)

        def take_in(new: Told) -> None:
            self._scheduler.check(new)
            were = old[np.isin(old.ids, new.results.all_ids())]
            self._scheduler.take_in(Rows(*new[:3], were.plates, were.asked))

        self._tell_by_id(told._replace(results=results), take_in)
        return n_dropped

    def _tell_by_id(self, told: Told, take_new: Callable[[Told], None]) -> None:
        """Rows whose ids are on record can only fill in outputs. ``take_new`` gets the others."""
        if told.results.ids is not None:
            old = self._record.rows()
            index, renames = found_by_id(self.problem, told, old, self._ledger)
            known, places = told.only(index >= 0), index[index >= 0]
            like = likeness(self.problem, known, old[places])
            is_changed = like.differs & ~outdated(
                self.problem, known, old.ids[places], self._ledger
            )
            if is_changed.any():
                raise UsageError(
                    f"The evaluations {listed(spelt(old.ids[places[is_changed]]).tolist())} are on "
                    "record with other values. Leave out the ids to count these rows as "
                    "replicates, or correct them with `ptme tell --correct`."
                )
            is_stale = taken_back(self.problem, told, old, self._ledger) != NO_ID
            is_new = (index < 0) & ~(is_stale & (told.results.all_ids() != NO_ID))
            renames = renames[index >= 0]
            known = known.with_ids(np.where(renames, known.results.all_ids(), old.ids[places]))
            told = with_free_ids(told.only(is_new), np.r_[old.ids, known.results.all_ids()])
            self._scheduler.check(told)
            self._record.check(known.results, len(old))
            fills = (like.has_more & ~like.differs) | renames
            amend(self, places[fills], known.only(fills), np.zeros(fills.sum(), bool))
        if len(told.tasks):
            take_new(told)

    def _start_over(self, rows: Rows) -> None:
        """Give a new search these evaluations in place of the record's, and the open proposals."""
        self._scheduler.check_total(len(rows))
        rows = Rows.joined([rows, *self._record.ahead.rows()])
        before, rng = self._scheduler, self._rng.bit_generator.state
        self._record.ahead.clear()
        self._keep_first(0)
        if len(rows):
            self._scheduler.take_in(rows)
        self._scheduler.pending.take_in(before.pending)
        # It draws on from where the old one stood, or it would propose the open ones again.
        self._rng.bit_generator.state = rng
        self._search.n_drawn = before.search.n_drawn
        self._scheduler.n_relayed = before.n_relayed

    def _merge(self, stored: AgentFile) -> bool:
        is_copy = stored.ledger.origin == self._ledger.origin
        if not is_copy or self._is_learning or isinstance(self._search, AbsentSearch):
            return False
        host = self._as_stored()
        guest = stored = replace(stored, rows=with_ids_of(host.rows, stored.rows, self.problem))
        if not has_news(guest, host):
            return True
        # The copy that has more of its own keeps its search, which is told the rest.
        if n_own(guest, host) >= n_own(host, guest):
            host, guest = guest, host
        ledger, waiting = copy.deepcopy(host.ledger), host.ahead.rows()
        theirs = Rows.joined([guest.rows, *guest.ahead.rows()])
        theirs = theirs[~np.isin(theirs.ids, [one for rows in waiting for one in rows.ids])]
        added, changed = news_for(self.problem, host.rows, ledger, theirs, guest.ledger)
        self._record.check(stored.rows.results, len(host.rows) + len(added))
        n_drawn, proposals = self._search.n_drawn, Pending(guest.search["pending"])
        if host is stored:
            self._keep_first(0)
            self._take_on(stored)
        self._ledger = ledger
        if changed is not None:
            self._start_over(changed)
        if len(added):
            self._scheduler.take_in(added)
        pending = self._scheduler.pending
        n_open = len(pending)
        pending.take_in(proposals)
        pending.close_answered(self._record.rows().ids)
        if added.asked.any() or len(pending) > n_open:
            self._search.n_drawn = max(
                n_drawn, self._search.n_drawn, len(self._record) + len(pending)
            )
            self._scheduler.draw_afresh()
        return True

    def _begin_search(self) -> None:
        self._search = self._new_search(Domain(self.problem, self.seed), **self._search_settings)
        if "resolution" in self._settings:
            self._search.resolution = self._settings["resolution"]
        self._method = self._scheduler = Scheduler(self, self._search)

    def _keep_first(self, count: int) -> None:
        # A search begins as it does in a new agent, whose generator it may draw from.
        kept, rng = self._record.rows()[:count], self._rng.bit_generator.state
        super()._keep_first(0)
        self._rng.bit_generator.state = np.random.default_rng(self.seed).bit_generator.state
        self._begin_search()
        self._rng.bit_generator.state = rng
        if count:
            self._record.extend(kept)

    def _new_search(self, domain: Domain, **settings: Any) -> Search:
        return self.search_class(domain, self._history, self._rng, **settings)

    def _setting_names(self) -> list[str]:
        return [*super()._setting_names(), *setting_names(self.search_class)]

    def _given_tasks(self, tasks: Any, n: int) -> Array:
        rows, _ = self.problem.task_bounds.rows(tasks)
        if not len(rows) or (n not in (1, len(rows)) and len(rows) > 1):
            raise UsageError(
                f"Got n={n} and {len(rows)} tasks: give one or more tasks and leave n out, or one "
                "task with any n."
            )
        return np.repeat(rows, n, axis=0) if len(rows) == 1 else rows


class StandIn(SearchAgent):
    """A user's agent whose class is not at hand on loading. It solves, exports and saves."""

    def __init__(self, env: EnvLike, **settings: Any) -> None:
        options, settings = split_settings(SearchAgent, settings)
        super().__init__(env, **options)
        self._settings.update(settings)


def scheduler_of(agent: SearchAgent) -> Scheduler:
    """The part of an agent that holds its open proposals, and takes checked evaluations."""
    return agent._scheduler  # noqa: SLF001


def amend(
    agent: SearchAgent, places: Array, new: Told, replaces: Array, removed: Sequence[int] = ()
) -> None:
    """Change evaluations as ``amended`` does, remove others, and have the search start over.

    The changed ones take the new rows' ids. A proposal that is left with no result is open again.
    """
    if not (len(places) or len(removed)):
        return
    old, spec, ledger = agent._record.rows(), agent.problem.output_spec, ledger_of(agent)
    ids, is_kept = old.ids.copy(), ~np.isin(np.arange(len(old)), removed)
    ids[places] = new.results.all_ids()
    rows = amended(spec, old, places, new, replaces).with_ids(ids)[is_kept]
    agent._start_over(rows)  # noqa: SLF001
    former = old[[*places, *removed]]
    ledger.note_former(former.ids, digests(spec, former))
    ledger.rename(old.ids[ids != old.ids], ids[ids != old.ids])
    # One that gets its id may have passed for an equal proposal, which is then unanswered too.
    answered = old.with_ids(np.where(ids == old.ids, ids, stand_ins(old.ids, inverse=True)))
    pending, kept = scheduler_of(agent).pending, set(rows.ids.tolist())
    lost = answered[old.asked & (~is_kept | (ids != old.ids))]
    lost = lost[np.flatnonzero([kept.isdisjoint(one) for one in families(lost.ids, old, ledger)])]
    since = int(is_kept[: pending.since].sum())
    pending.add(lost.ids, lost.points, np.full(len(lost), UNASKED), since)
    pending.close_answered(rows.ids)


def ledger_of(agent: SearchAgent) -> Ledger:
    """What an agent knows of its sheets and corrections."""
    return agent._ledger  # noqa: SLF001
