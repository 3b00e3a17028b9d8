"""Between a search in unit cubes and the evaluations in own units."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ptme_gym.agents.pending import UNASKED, Pending
from ptme_gym.agents.search.base import Search
from ptme_gym.agents.search.pace import Pace
from ptme_gym.agents.told import Told
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.dispatch import SharedRequest
from ptme_gym.evaluation.ids import NO_ID, new_ids, stand_ins
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.history import Batch
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.method import Method, dealt_task
from ptme_gym.policy.kinds import Policy

# A told evaluation that lies this close, along every side, to one of so many open proposals is
# no warm start: a rig has set that proposal as nearly as its steps allow.
_ROUNDING, _RECENT = 0.05, 256
# Evaluations whose rows are not known in advance take their seeds from here on, beyond any row.
_FIRST_RELAYED = 2**30


@dataclass
class _OpenBatch:
    """What ``learn`` has asked for, and the fitness of its first rows, with higher better."""

    tasks: Array
    solutions: Array
    tags: Array
    fitness: Array = field(default_factory=lambda: np.empty(0))
    #: Where those rows are on record, if the problem has limits.
    rows: Array = field(default_factory=lambda: np.empty(0, int))


class Scheduler(Method):
    """Hands a search's proposals to the loop or to the user, and their results back to it."""

    def __init__(self, agent: Agent, search: Search) -> None:
        self._agent, self._problem, self.search = agent, agent.problem, search
        self._spaces = agent.problem.gym_spaces
        #: The proposals that the user has yet to answer.
        self.pending = Pending()
        #: The ids of the proposals that the user got last.
        self.latest_ids = new_ids(0)
        self._open: _OpenBatch | None = None
        #: The task, solution and tag of each proposal that ``_relay`` awaits, by its place.
        self._out: dict[int, tuple[Array, ...]] = {}
        #: How many seeds those have taken so far.
        self.n_relayed = 0
        self._has_asked = False
        agent._history.running = self._running

    @property
    def uses_partial_rows(self) -> bool:
        return self.search.uses_partial_rows

    def advance(self, loop: Loop) -> None:
        # A batch that the budget or an interrupt cuts short stays open, and the next call of
        # learn() finishes it. So where a run stops never changes what it evaluates.
        while loop.remaining:
            if self._may_relay(loop):
                self._relay(loop)
                continue
            batch, dealt = self._open, None
            if self._problem.deals_tasks:
                dealt = dealt_task(self._problem, self._agent.seed, len(self._agent._record))
            if batch is None or (dealt is not None and not np.array_equal(batch.tasks, dealt)):
                size = self.search.batch_size() if dealt is None else 1
                if self.search.is_asynchronous:
                    size = max(size, loop.n_workers)
                batch = self._open = _OpenBatch(*self._propose(size, dealt))
            done = len(batch.fitness)
            loop.spend(*self._in_own_units(batch.tasks[done:], batch.solutions[done:]), self._take)

    def ask(self, n: int, tasks: Array | None) -> tuple[Array, Array]:
        """Proposals for the user, in own units, on checked tasks if there are any."""
        spaces = self._spaces
        if tasks is not None and spaces.linear:  # refuse a task without a solution first
            spaces.from_unit(np.full((n, spaces.solution.dim), 0.5), tasks)
        asked = Batch(
            *self._propose(n, None if tasks is None else spaces.task.to_unit(tasks).copy())
        )
        if tasks is None:
            tasks = self._problem.task_source.in_own_units(asked.tasks)
        solutions = spaces.from_unit(asked.solutions, tasks)
        self.latest_ids = new_ids(len(tasks))
        rows = np.hstack([tasks, solutions])
        self.pending.add(self.latest_ids, rows, asked.tags, len(self._agent._record))
        return tasks, solutions

    def check(self, told: Told | Rows) -> None:
        """Refuse new evaluations that cannot be kept. What was asked for is never too many."""
        agent = self._agent
        if (unasked := len(told.tasks) - len(self.pending)) > 0:
            agent._check_more(unasked)
        agent._record.check(told.results, len(agent._record) + len(told.tasks))

    def tell(self, told: Told) -> None:
        """Record a user's new evaluations, as one plate."""
        self.check(told)
        spaces, ids = self._spaces, told.results.all_ids()
        as_set = np.hstack([spaces.task.clip(told.tasks), spaces.solution.clip(told.solutions)])
        answered = self.pending.answered(ids, as_set, told.leeways)
        ids = np.where((ids == NO_ID) & (answered != NO_ID), stand_ins(answered), ids)
        results = replace(told.results, ids=ids)
        self._agent._ledger.note_returns(ids)  # noqa: SLF001
        plates = np.ones(len(ids), np.int32)
        self.take_in(Rows(told.tasks, told.solutions, results, plates, answered != NO_ID))

    def take_in(self, rows: Rows) -> None:
        """Record new evaluations, whose plates are numbered on from those on record."""
        agent, first = self._agent, len(self._agent._record)
        plates = np.where(rows.plates > 0, rows.plates + agent._record.plates.max(initial=0), 0)
        tags = self.pending.close_answered(rows.ids)
        agent._record.extend(replace(rows, plates=plates))
        agent._record.ahead.shift(len(rows))
        if not self._has_asked:  # an agent that is made anew from a growing log asks anew
            self.draw_afresh()
        batch = replace(agent._history(slice(first, None)), tags=tags)
        self.search.tell(batch)
        best = int(batch.fitness.argmax())
        if tags[best] == UNASKED and self._is_warm_start(batch, best, first):
            self.search.follow(batch.tasks[best], batch.solutions[best])

    def draw_afresh(self) -> None:
        """Give the search other random numbers, so that it does not repeat another's proposals."""
        agent = self._agent
        counts = [len(agent._record), len(self.pending)] if self.pending else [len(agent._record)]
        agent._rng.bit_generator.state = np.random.default_rng(
            [agent.seed, *counts]
        ).bit_generator.state

    def policy(self) -> Policy:
        return self.search.policy()

    def diagnostics(self) -> dict[str, float]:
        return self.search.diagnostics()

    def check_total(self, total: int) -> None:
        self.search.check_total(total)

    def state(self) -> dict[str, Any]:
        batch = self._unfinished()
        return {
            "batch": batch and dict(vars(batch)),
            "relayed": self.n_relayed,
            "pending": self.pending.state(),
            "has_asked": self._has_asked,
            "state": self.search.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._open = state["batch"] and _OpenBatch(**state["batch"])
        self.pending = Pending(state["pending"])
        self._has_asked = state.get("has_asked", True)
        self.n_relayed = state.get("relayed", 0)
        self.search.restore(state["state"])

    def _propose(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        """The tasks, solutions and tags of the search's next proposals."""
        asked = self.search.ask(n, tasks)
        self._has_asked = True
        return (
            self._problem.task_source.nearest(asked.tasks) if tasks is None else tasks,
            asked.solutions,
            asked.tags if len(asked.tags) else np.zeros(len(asked), np.int64),
        )

    def _in_own_units(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        tasks = self._problem.task_source.in_own_units(tasks)
        return tasks, self._spaces.from_unit(solutions, tasks)

    def _running(self) -> Batch:
        task, solution = self._spaces.task, self._spaces.solution
        rows, tags = self.pending.known()
        tasks, solutions = np.hsplit(rows.reshape(-1, len(task) + len(solution)), [len(task)])
        parts = [Batch(task.to_unit(tasks), solution.to_unit(solutions), tags)]
        if batch := self._unfinished():
            parts.append(Batch(batch.tasks, batch.solutions, batch.tags)[len(batch.fitness) :])
        return Batch.joined(parts)

    def _take(self, results: Outcomes) -> None:
        batch: Any = self._open
        history = self._agent._history
        fitness = history.objective(results)
        batch.fitness = np.concatenate([batch.fitness, fitness]) if len(batch.fitness) else fitness
        if history.has_limits:
            batch.rows = np.append(batch.rows, np.arange(len(history) - len(results), len(history)))
        if len(batch.fitness) == len(batch.tasks):
            self._open = None
            if history.has_limits:
                known = history(batch.rows)
                columns = known.fitness, known.objective, known.constraints
            else:
                columns = batch.fitness, batch.fitness, np.empty((len(batch.tasks), 0))
            self.search.tell(Batch(batch.tasks, batch.solutions, batch.tags, *columns))

    def _may_relay(self, loop: Loop) -> bool:
        """A vectorised fitness keeps its batches, and one that has results is first finished."""
        if not self.search.is_asynchronous or self._problem.vectorized or loop.n_workers < 2:
            return False
        return not (self._open and (len(self._open.fitness) or self._agent._record.ahead))

    def _relay(self, loop: Loop) -> None:
        """Propose as workers come free, for as long as the search allows it."""
        pace, left = Pace(), self._open
        self._open = None
        try:
            with loop.shared(self._take_ended, self._out) as request:
                if left:
                    self._send(request, loop, left.tasks, left.solutions, left.tags)
                while request.n_open or request.finished or self._has_room(request, loop):
                    n = 0
                    if self._has_room(request, loop):
                        n = pace.wanted(request, self.search.batch_size())
                    if n and not request.finished:
                        with request.attended(), pace.timed():
                            asked = self._propose(min(n, loop.remaining - len(self._out)), None)
                        self._send(request, loop, *asked)
                    loop.collect(request, self._take_ended)
                if request.error:
                    loop.collect(request, self._take_ended)
        finally:
            self._open = self._unfinished()
            self._out.clear()

    def _has_room(self, request: SharedRequest, loop: Loop) -> bool:
        is_wanted = self.search.is_asynchronous and not request.error
        return is_wanted and len(self._out) < loop.remaining

    def _send(self, request: SharedRequest, loop: Loop, *columns: Array) -> None:
        """Have proposals evaluated, as far as the budget allows."""
        room = loop.remaining - len(self._out)
        first = _FIRST_RELAYED + self.n_relayed
        self._out.update(enumerate(zip(*columns, strict=True), first))
        self.n_relayed += len(columns[0])
        tasks, solutions = self._in_own_units(columns[0][:room], columns[1][:room])
        request.add(solutions, tasks, Seeds(self._agent.seed, first))

    def _take_ended(self, place: int, results: Outcomes) -> None:
        asked = _stacked(self._out.pop(place + row) for row in range(len(results)))
        known = self._agent._history(slice(-len(results), None))
        self.search.tell(Batch(*asked, known.fitness, known.objective, known.constraints))

    def _unfinished(self) -> _OpenBatch | None:
        """What ``learn`` has asked for and must still evaluate."""
        return _OpenBatch(*_stacked(self._out.values())) if self._out else self._open

    def _is_warm_start(self, batch: Batch, row: int, n_earlier: int) -> bool:
        earlier = self._agent._history.fitness()[:n_earlier].max(initial=-np.inf)
        task, solution = self._spaces.task, self._spaces.solution
        recent = self.pending.latest(_RECENT).reshape(-1, len(task) + len(solution))
        tasks, solutions = np.hsplit(recent, [len(task)])
        points = np.hstack([task.to_unit(tasks), solution.to_unit(solutions)])
        gaps = np.abs(points - np.append(batch.tasks[row], batch.solutions[row]))
        return bool(batch.fitness[row] > earlier and not (gaps.max(axis=1) < _ROUNDING).any())


def _stacked(proposals: Iterable[tuple[Array, ...]]) -> tuple[Array, Array, Array]:
    tasks, solutions, tags = map(np.array, zip(*proposals, strict=True))
    return tasks, solutions, tags
