"""PT-ES: the agent, which shares out evaluations and turns any ask or tell into pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.gaussians import features
from ptme_gym.agents.ptes.network import fit_network
from ptme_gym.agents.ptes.opening import MIN_HITS, first_gaussian
from ptme_gym.agents.ptes.pairs import Ledger, Pairs
from ptme_gym.agents.ptes.table import Table, multiply
from ptme_gym.agents.ptes.tasks import TaskPairs
from ptme_gym.agents.ptes.team import Team
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.checks import Array, check_bool, check_choice, check_float, check_int
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

_MAX_BATCH_PAIRS = 2_048
# Scouts start after this many generations' worth of evaluations.
_SCOUT_START = 85
# Their share falls once they have spent this many evaluations without a find.
_SCOUT_PATIENCE = 1_500
# The tag of a random solution of the opening. The ledger's tags start above it.
_OPENING = 0
_TEAM_TABLES = ("experts", "territory", "pool", "scouts", "scout_pool")
_TEAM_NUMBERS = ("n_keys", "n_told", "n_finds", "n_duels_won", "n_in_vain", "record")


@dataclass
class _Proposals(Table):
    """Evaluations to hand out. ``key`` is the tag."""

    task: Array
    solution: Array


class PTES(SearchAgent):
    """The parametric-task evolution strategy. ``Agent`` lists the options that all agents take.

    Experts, which are evolution strategies with a mean quadratic in the task, share the tasks out
    and split as they converge. Scouts look for better basins, and duels between neighbours spread
    what they find. The defaults are meant for every problem; the settings serve ablations.

    Args:
        max_experts: Experts stop splitting at this number. By default 512, and fewer above 90
            solution dimensions to bound the memory.
        scout_share: The largest share of the evaluations that scouts get.
        duels: Whether neighbouring experts compete for tasks.
        task_sequence: "sobol" or "random".
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        max_experts: int | None = None,
        scout_share: float = 0.3,
        duels: bool = True,
        task_sequence: str = "sobol",
        **options: Any,
    ) -> None:
        super().__init__(env, seed=seed, **options)
        task_dim, dim = self._task_dim, self._solution_dim
        affordable = max(2**22 // dim**2, 2)  # Gaussians, each with a few dim x dim matrices
        self._max_scouts = min(affordable, 64)
        if max_experts is None:
            max_experts = min(affordable, 512)
        self._scout_share = check_float("scout_share", scout_share, 0.0, 0.9)
        self._settings.update(
            max_experts=check_int("max_experts", max_experts, 1, 100_000),
            scout_share=self._scout_share,
            duels=check_bool("duels", duels),
            task_sequence=check_choice("task_sequence", task_sequence, ("sobol", "random")),
        )
        # A stand-in of the right shape, which the opening replaces.
        mean = np.zeros((features(np.zeros(task_dim)).size, dim))
        unset = Experts.first(task_dim, mean, np.ones(dim))
        self._team = Team(task_dim, unset, self._settings["max_experts"], self._settings["duels"])
        self._tasks = TaskPairs(task_dim, self.seed, sobol=task_sequence == "sobol")
        self._ledger = Ledger(task_dim, dim)
        self._queue = _Proposals(np.zeros(0, int), np.zeros((0, task_dim)), np.zeros((0, dim)))
        self._opened = False
        # During the opening: the lowest fitness, and the evaluations at it and above it.
        self._tally = np.array([np.inf, 0, 0])
        self._credit = 0.0  # the pairs that scouts have earned and not yet used

    def _batch_size(self) -> int:
        return 2 * (self._expert_pairs() + self._scouts_due() * self._team.scout_generation)

    def _expert_pairs(self) -> int:
        """A batch is a generation at first, and later a fixed share of the evaluations so far."""
        team = self._team
        return max(team.generation, min(team.n_told // 60, _MAX_BATCH_PAIRS))

    def _scouts_due(self) -> int:
        return min(int(self._credit / self._team.scout_generation), self._max_scouts)

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        self._try_to_open()
        if tasks is not None:
            batch = self._for_dealt_tasks(tasks)
        else:
            if len(self._queue) < n:
                self._fill_queue(n)
            batch = self._queue.take(np.arange(n))
            self._queue.keep(np.arange(n, len(self._queue)))
        return batch.task, batch.solution.clip(0.0, 1.0), batch.key

    def _try_to_open(self) -> None:
        """End the random opening once enough evaluations differ."""
        team = self._team
        hits = MIN_HITS if team.n_told < 1_000 else 1  # where hits are that rare, one is a lead
        if not self._opened and team.n_told >= 2 * team.generation and self._tally[2] >= hits:
            team.experts = Experts.first(self._task_dim, *first_gaussian(*self._history()))
            self._opened = True

    def _count_hits(self, fitness: Array) -> None:
        floor, on_floor, above = self._tally
        if (lowest := fitness.min(initial=floor)) < floor:
            on_floor, above = 0, above + on_floor
        hits = (fitness > lowest).sum()
        self._tally = np.array([lowest, on_floor + len(fitness) - hits, above + hits])

    def _random(self, tasks: Array) -> _Proposals:
        solutions = self._rng.random((len(tasks), self._solution_dim))
        return _Proposals(np.full(len(tasks), _OPENING), tasks, solutions)

    def _for_dealt_tasks(self, tasks: Array) -> _Proposals:
        """A task that we cannot choose has no twin, no duel and no scout."""
        if not self._opened:
            return self._random(tasks)
        pairs, solutions = self._team.propose(np.repeat(tasks[:, None], 2, axis=1), self._rng)
        return _Proposals(self._ledger.open(pairs)[:, 0], tasks, solutions[:, 0])

    def _fill_queue(self, n: int) -> None:
        team = self._team
        if count := self._scouts_due():
            self._credit -= count * team.scout_generation
            self._enqueue(*team.scout(count, self._rng))
        tasks = self._tasks.draw(max(0, n - len(self._queue) + 1) // 2)
        if not self._opened:
            self._queue.extend(self._random(tasks.reshape(-1, self._task_dim)))
        elif len(tasks):
            pairs, solutions = team.propose(tasks, self._rng)
            team.add_duels(pairs, solutions, self._rng)
            self._enqueue(pairs, solutions)
            if team.n_told > _SCOUT_START * 2 * team.generation:
                hope = min(1.0, _SCOUT_PATIENCE / (1 + team.n_in_vain)) ** 2
                share = self._scout_share * max(hope, 0.08)
                self._credit += len(tasks) * share / (1 - share)

    def _enqueue(self, pairs: Pairs, solutions: Array) -> None:
        tags = self._ledger.open(pairs).ravel()
        tasks = pairs.tasks.reshape(len(tags), -1)
        self._queue.extend(_Proposals(tags, tasks, solutions.reshape(len(tags), -1)))

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        team = self._team
        team.n_told += len(tags)
        team.record = max(team.record, float(fitness.max()))
        if not self._opened:
            self._count_hits(fitness[np.isfinite(fitness)])
            return
        patience = 2 * self._expert_pairs() if not self.problem.deals_tasks else 0
        others = ~self._ledger.enter(tags, fitness, patience)
        if others.any():
            team.adopt(tasks[others], solutions[others], fitness[others])
        team.learn(self._ledger.close())

    def _make_policy(self) -> Policy:
        team = self._team
        if not team.experts.gram.any():  # no expert has had an update yet
            return super()._make_policy()
        rng = np.random.default_rng(self.seed)
        tasks = rng.random((2**15 if self._solution_dim <= 128 else 2**12, self._task_dim))
        rows = team.owners(tasks)
        solutions = multiply(features(tasks), team.experts.average, rows)
        return fit_network(tasks, solutions.clip(0.0, 1.0), team.experts.inverse, rows, rng)

    def _diagnostics(self) -> dict[str, float]:
        team = self._team
        if not self._opened:
            return {}
        return {
            "search/experts": len(team.experts),
            "search/step_size": float(np.median(team.experts.step_sizes())),
            "search/scout_finds": team.n_finds,
            "search/duels_won": team.n_duels_won,
        }

    def _tables(self) -> dict[str, Table]:
        own = {"waiting": self._ledger.pairs, "tickets": self._ledger.tickets, "queue": self._queue}
        return {**own, **{name: getattr(self._team, name) for name in _TEAM_TABLES}}

    def _state(self) -> dict[str, Any]:
        return {
            "tables": {name: table.state() for name, table in self._tables().items()},
            "team": {name: np.array([getattr(self._team, name)]) for name in _TEAM_NUMBERS},
            "pairs_opened": self._ledger.count,
            "tasks_drawn": self._tasks.count,
            "opened": self._opened,
            "tally": self._tally,
            "credit": self._credit,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        for name, table in self._tables().items():
            table.restore(state["tables"][name])
        for name in _TEAM_NUMBERS:
            setattr(self._team, name, state["team"][name].item())
        self._ledger.count, self._tasks.count = state["pairs_opened"], state["tasks_drawn"]
        self._opened, self._tally, self._credit = state["opened"], state["tally"], state["credit"]
