"""PT-ES: the agent, which shares out evaluations and turns any ask or tell into pairs."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.ptes import duels as duelling
from ptme_gym.agents.ptes import format1
from ptme_gym.agents.ptes.experts import NEAR
from ptme_gym.agents.ptes.frontier import Frontier
from ptme_gym.agents.ptes.gaussians import Limits
from ptme_gym.agents.ptes.network import fit_network
from ptme_gym.agents.ptes.opening import Opening
from ptme_gym.agents.ptes.pairs import Ledger, Pairs, twice
from ptme_gym.agents.ptes.scouting import Scouting
from ptme_gym.agents.ptes.table import Table
from ptme_gym.agents.ptes.tasks import TaskPairs
from ptme_gym.agents.ptes.team import Team
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.checks import Array, check_bool, check_choice, check_float, check_int
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

# The default of ``max_experts``, and the numbers that their factors may hold together.
_MAX_EXPERTS, _MAX_FACTOR_ENTRIES = 512, 2**22
# A batch has a pair for so many evaluations so far: few enough to learn from often, and many enough
# to spread NumPy's overhead. The first applies up to so many generations for each expert.
_BUSY_BATCH, _QUIET_BATCH, _GENERATIONS = 60, 800, 2
# Experts that have stalled and split gain little from small batches, unless a success is spreading.
# Each adds a generation to the batch after so many evaluations, and more with their square.
_SETTLED = 8_000
_MAX_BATCH_PAIRS = 2_048
# The network's examples: so many tasks, or fewer if their solutions would hold more numbers.
_EXAMPLES, _MAX_EXAMPLE_ENTRIES = 2**15, 2**22
# The tag of a solution of the opening. The ledger's tags start above it.
_OPENING = 0


@dataclass
class _Proposals(Table):
    """Evaluations to hand out. ``key`` is the tag."""

    task: Array
    solution: Array


class PTES(SearchAgent):
    """The parametric-task evolution strategy. ``Agent`` lists the options that all agents take.

    An expert is an evolution strategy whose mean is a polynomial of the task, with only the terms
    that the evidence supports. One that stalls splits its tasks with a copy. Scouts look for better
    basins, and duels between neighbours spread what they find. The defaults are meant for every
    problem; the settings serve ablations.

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
        task_dim, dim, start = self._task_dim, self._solution_dim, self._start
        if max_experts is None:
            max_experts = min(max(_MAX_FACTOR_ENTRIES // dim**2, 2), _MAX_EXPERTS)
        self._settings.update(
            max_experts=check_int("max_experts", max_experts, 1, 100_000),
            scout_share=check_float("scout_share", scout_share, 0.0, 0.9),
            duels=check_bool("duels", duels),
            task_sequence=check_choice("task_sequence", task_sequence, ("sobol", "random")),
        )
        limits = Limits.of(self._steps, start.spread if start else None)
        self._team = team = Team(task_dim, self._starts, limits, self._settings["max_experts"])
        self._scouting = Scouting(team, self._settings["scout_share"])
        self._frontier = Frontier(task_dim, team.generation)
        self._tasks = TaskPairs(task_dim, self.seed, sobol=task_sequence == "sobol")
        self._ledger = Ledger(task_dim, dim)
        self._queue = _Proposals(np.zeros(0, int), np.zeros((0, task_dim)), np.zeros((0, dim)))
        self._n_duels_won = 0
        self._opening: Opening | None = None
        if start:
            team.begin(team.experts.mean[0], start.spread)
        else:
            self._opening = Opening(2 * team.generation, 2 * team.generation, np.full(dim, 0.5))

    def _starts(self, tasks: Array) -> Array:
        if self._start:
            return self._start.solutions(tasks)
        return np.zeros((len(tasks), self._solution_dim))

    def _batch_size(self) -> int:
        return 2 * (self._expert_pairs() + self._scouting.due * self._scouting.generation)

    def _expert_pairs(self) -> int:
        team = self._team
        busy = min(team.n_told // _BUSY_BATCH, _GENERATIONS * len(team.experts) * team.generation)
        quiet = team.n_told // _QUIET_BATCH
        if not len(self._frontier.visits):
            generations = (len(team.experts) - 1) * (team.n_told / _SETTLED) ** 2
            quiet = max(quiet, int(generations * team.generation))
        return max(team.generation, min(max(busy, quiet), _MAX_BATCH_PAIRS))

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        if self._opening and self._opening.is_over(self._team.n_told):
            self._end_opening(self._opening)
        if tasks is not None:
            batch = self._for_given_tasks(tasks)
        else:
            if len(self._queue) < n:
                self._fill_queue(n)
            batch = self._queue.take(np.arange(n))
            self._queue.keep(np.arange(n, len(self._queue)))
        return batch.task, batch.solution.clip(0.0, 1.0), batch.key

    def _end_opening(self, opening: Opening) -> None:
        tasks, solutions, fitness = self._history()
        mean, step_size = opening.first_gaussian(tasks, solutions, fitness)
        self._team.begin(mean, step_size)
        self._opening = None
        if opening.told:  # wide steps would lose a narrow peak
            best = fitness.argmax()
            self._team.follow(tasks[best], solutions[best], stands_out=step_size > NEAR)

    def _open(self, opening: Opening, tasks: Array) -> _Proposals:
        solutions = opening.sample(len(tasks), self._team.n_told, self._rng)
        return _Proposals(np.full(len(tasks), _OPENING), tasks, solutions)

    def _for_given_tasks(self, tasks: Array) -> _Proposals:
        """A task that we cannot choose has no twin, no duel and no scout."""
        if self._opening:
            return self._open(self._opening, tasks)
        pairs, solutions = self._team.propose(twice(tasks), self._rng)
        return _Proposals(self._ledger.open(pairs, single=True)[:, 0], tasks, solutions[:, 0])

    def _fill_queue(self, n: int) -> None:
        if self._scouting.due:
            self._enqueue(*self._scouting.propose(self._rng))
        count = max(0, n - len(self._queue) + 1) // 2
        tasks = self._frontier.draw(count, self._rng)
        tasks = np.concatenate([tasks, self._tasks.draw(count - len(tasks))])
        if self._opening:
            self._queue.extend(self._open(self._opening, tasks.reshape(-1, self._task_dim)))
        elif len(tasks):
            pairs, solutions = self._team.propose(tasks, self._rng)
            if self._settings["duels"]:
                duelling.arrange(self._team, pairs, solutions, self._rng)
            self._enqueue(pairs, solutions)
            self._scouting.earn(len(tasks))

    def _enqueue(self, pairs: Pairs, solutions: Array) -> None:
        tags = self._ledger.open(pairs).ravel()
        tasks = pairs.tasks.reshape(len(tags), -1)
        self._queue.extend(_Proposals(tags, tasks, solutions.reshape(len(tags), -1)))

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        team = self._team
        team.note(fitness)
        if self._opening:
            self._opening.note(solutions, fitness)
            return
        others = ~self._ledger.enter(tags, fitness, patience=2 * self._expert_pairs())
        if others.any():
            team.adopt(tasks[others], solutions[others], fitness[others])
        pairs = self._ledger.close()
        with one_thread():
            self._n_duels_won += duelling.settle(team, pairs)
            steps = pairs.take((team.experts.find(pairs.key) >= 0) & (pairs.rival < 0))
            team.learn(steps)
            self._frontier.learn(steps)
            self._scouting.remember(steps)
            self._scouting.learn(pairs)

    def _follow(self, task: Array, solution: Array) -> None:
        if self._opening:
            self._opening.follow(self._team.n_told)
        else:
            fitness = np.append(self._learner.history.fitness(), -np.inf)
            # A rounded proposal of our own often sets a record, but neither far off nor by much.
            team, runner_up = self._team, np.partition(fitness, -2)[-2]
            owner = team.owners(task[None])[0]
            scatter = team.experts.scatter[owner]
            too_wide = np.isinf(scatter) and team.experts.step_sizes()[owner] > NEAR  # and untried
            team.follow(task, solution, stands_out=team.best - runner_up > scatter or too_wide)
        self._queue.keep(np.zeros(0, int))

    def _make_policy(self) -> Policy:
        team = self._team
        if not self._start and np.isinf(team.experts.scatter).all():  # no expert has learnt yet
            return super()._make_policy()
        rng = np.random.default_rng(self.seed)
        count = min(_EXAMPLES, _MAX_EXAMPLE_ENTRIES // self._solution_dim)
        tasks = rng.random((count, self._task_dim))
        rows = team.owners(tasks)
        return fit_network(tasks, team.answers(rows, tasks), team.experts.inverse, rows, rng)

    def _diagnostics(self) -> dict[str, float]:
        if self._opening:
            return {}
        experts = self._team.experts
        return {
            "search/experts": len(experts),
            "search/terms": float(np.median(experts.freedom)),
            "search/step_size": float(np.median(experts.step_sizes())),
            "search/scout_finds": self._scouting.n_finds,
            "search/duels_won": self._n_duels_won,
        }

    def _tables(self) -> dict[str, Table]:
        return {
            "experts": self._team.experts,
            "territory": self._team.territory,
            "pool": self._team.pool,
            "scouts": self._scouting.scouts,
            "scout_pool": self._scouting.pool,
            "recent": self._scouting.recent,
            "unjudged": self._frontier.unjudged,
            "visits": self._frontier.visits,
            "waiting": self._ledger.pairs,
            "tickets": self._ledger.tickets,
            "queue": self._queue,
        }

    def _numbers(self) -> dict[str, tuple[object, str]]:
        """Where each stored number lives."""
        return {
            **{name: (self._team, name) for name in ("n_keys", "n_told", "best", "worst")},
            **{name: (self._scouting, name) for name in ("credit", "n_finds", "n_in_vain")},
            "n_duels_won": (self, "_n_duels_won"),
            "pairs_opened": (self._ledger, "count"),
            "tasks_drawn": (self._tasks, "count"),
        }

    def _state(self) -> dict[str, Any]:
        # Numbers are stored as arrays, since JSON has no infinity.
        opening = asdict(self._opening) if self._opening else {}
        return {
            "tables": {name: table.state() for name, table in self._tables().items()},
            "numbers": {name: np.array([getattr(*at)]) for name, at in self._numbers().items()},
            "opening": {name: np.array([value]) for name, value in opening.items()},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if "numbers" not in state:
            _, solutions, fitness = self._history()
            round_size = 2 * self._team.generation
            state = format1.converted(state, self._state(), solutions, fitness, round_size)
        for name, table in self._tables().items():
            table.restore(state["tables"][name])
        for name, (owner, attribute) in self._numbers().items():
            setattr(owner, attribute, state["numbers"][name].item())
        opening = {k: v[0] if v.ndim > 1 else v.item() for k, v in state["opening"].items()}
        self._opening = Opening(**opening) if opening else None
