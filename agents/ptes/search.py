"""PT-ES, from top to bottom, as in docs/pt-es.md. The files beside this one hold its parts.

1. Open with random solutions, or begin at a start.
2. Ask: on each task, the expert that owns it tries a mirrored pair of steps from its mean.
3. Tell: an expert with a generation of pairs moves its mean and its covariance by their ranks.
4. The policy is a network fitted to the experts' means.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.ptes import barrier, factors, formats
from ptme_gym.agents.ptes.duels import arrange_duels, settle_duels
from ptme_gym.agents.ptes.experts import NEAR
from ptme_gym.agents.ptes.gate import ModeGate
from ptme_gym.agents.ptes.items import Items
from ptme_gym.agents.ptes.mixture import Mixture
from ptme_gym.agents.ptes.network import fit_network
from ptme_gym.agents.ptes.opening import Opening
from ptme_gym.agents.ptes.pairs import START_CHECK, Ledger, Pairs, twice
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.revisits import Revisits
from ptme_gym.agents.ptes.safeguard import Safeguard
from ptme_gym.agents.ptes.scouts import Scouting
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.agents.ptes.tasks import TaskPairs
from ptme_gym.agents.search import WARM_START_SPREAD, Batch, Domain, History, Search
from ptme_gym.core.checks import Array, check_bool, check_choice, check_float, check_int
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.kinds import Policy, restore_policy, store_policy
from ptme_gym.problem.start import DEFAULT_SPREAD

# The default of ``max_experts``, and the numbers that their factors may hold together.
_MAX_EXPERTS, _MAX_FACTOR_ENTRIES = 512, 2**22
# A batch has a pair for so many evaluations so far: few enough to learn from often, and many enough
# to spread NumPy's overhead. The first applies up to so many generations for each expert.
_BUSY_BATCH, _QUIET_BATCH, _GENERATIONS = 60, 800, 2
# Experts that have stalled and split gain little from small batches, unless a success is spreading.
# Each adds a generation to the batch after so many evaluations, and more with their square.
_SETTLED = 8_000
_MAX_BATCH_PAIRS = 2_048
# A warm start takes a cell of this volume. Duels then move the border.
_WARM_START_VOLUME = 0.5
# After another search, the first steps are as long as its own were over this last share of its
# evaluations, but no shorter than a network's error and no longer than around a warm start.
_LATEST_SHARE, _TAKE_OVER_STEPS = 0.2, (1e-3, WARM_START_SPREAD)
# Begun afresh and without checks, it is trusted once it has been told this share of the record.
_CAUGHT_UP = 0.75
# The network's examples: so many tasks, or fewer if their solutions would hold more numbers.
_EXAMPLES, _MAX_EXAMPLE_ENTRIES = 2**15, 2**22
# The tag of a proposal that belongs to no pair. The ledger's tags start above it.
_UNPAIRED = 0


@dataclass
class _Proposals(Items):
    """Evaluations to hand out. ``key`` is the tag."""

    task: Array
    solution: Array


class PTESSearch(Search):
    """The parametric-task evolution strategy. ``PTES`` describes its settings."""

    #: An ablation's subclass switches some off.
    parts = Parts()

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        max_experts: int | None = None,
        scout_share: float = 0.3,
        duels: bool = True,
        task_sequence: str = "sobol",
    ) -> None:
        super().__init__(domain, history, rng)
        self._space = space = Coordinates(domain, self.parts)
        if max_experts is None:
            max_experts = min(max(_MAX_FACTOR_ENTRIES // space.dim**2, 2), _MAX_EXPERTS)
        self.settings.update(
            max_experts=check_int("max_experts", max_experts, 1, 100_000),
            scout_share=check_float("scout_share", scout_share, 0.0, 0.9),
            duels=check_bool("duels", duels),
            task_sequence=check_choice("task_sequence", task_sequence, ("sobol", "random")),
        )
        self.mixture = mixture = Mixture(space, self.settings["max_experts"])
        self._scouting = Scouting(mixture, self.settings["scout_share"])
        self._revisits = Revisits(domain.task_dim, mixture.generation, self.parts)
        self._gate = ModeGate(mixture)
        self._safeguard = Safeguard(over=domain.start is None)
        self._tasks = TaskPairs(domain.task_dim, domain.seed, sobol=task_sequence == "sobol")
        self._ledger = Ledger(space)
        shapes = (0, domain.task_dim), (0, domain.solution_dim)
        self._queue = _Proposals(np.zeros(0, int), *map(np.zeros, shapes))
        self._n_told = self._n_unasked = self._n_duels_won = 0
        self._best, self._worst = -np.inf, np.inf
        self._inherited: Policy | None = None
        self._opening = Opening(space, 2 * mixture.generation * space.n_modes)
        if domain.start:
            mixture.begin(mixture.experts.mean[0], domain.start.spread)

    # 1. The beginning.

    def take_over(self, policy: Policy, afresh: bool = False) -> None:
        """Another's policy is ours until we beat it.

        Args:
            afresh: Begin around the best evaluation so far, and not around that policy, whose
                flaws would be hard to undo.
        """
        self._inherited, self._safeguard = policy, Safeguard(False, self._safeguard.n_checks)
        self._opening.over = True
        if afresh:
            best = self.history([self.history.fitness().argmax()])
            mean = np.zeros_like(self.mixture.experts.mean[0])
            mean[:1] = self._space.values(best.solutions) - self._space.start_values(best.tasks)
            self.mixture.begin(mean, DEFAULT_SPREAD)
            return
        self._space.start = policy
        latest = self.history(slice(int((1 - _LATEST_SHARE) * len(self.history)), None))
        steps = self._space.values(latest.solutions) - self._space.start_values(latest.tasks)
        step_size = np.sqrt(np.median((steps**2).mean(axis=1))) if len(latest) else np.inf
        self.mixture.begin(self.mixture.experts.mean[0], np.clip(step_size, *_TAKE_OVER_STEPS))

    def _open(self, tasks: Array) -> _Proposals:
        values = self._opening.sample(len(tasks), self.rng)
        solutions = self._space.solutions(values, self._gate.draw(tasks, self.rng))
        return _Proposals(np.full(len(tasks), _UNPAIRED), tasks, solutions)

    def _review_opening(self) -> None:
        opening, known = self._opening, self.history()
        opening.review(known)
        if opening.over:
            mean, step_size = opening.first_gaussian(self.mixture.basis, known)
            self.mixture.begin(mean, step_size)
            if opening.told:  # wide steps would lose a narrow peak
                best = known.fitness.argmax()
                self._search_around(known.tasks[best], known.solutions[best], step_size > NEAR)

    # 2. Asking.

    def batch_size(self) -> int:
        return 2 * (self._expert_pairs() + self._scouting.due * self._scouting.generation)

    def _expert_pairs(self) -> int:
        generation, n_experts = self.mixture.generation, len(self.mixture.experts)
        busy = min(self._n_told // _BUSY_BATCH, _GENERATIONS * n_experts * generation)
        quiet = self._n_told // _QUIET_BATCH
        if not len(self._revisits.visits):
            quiet = max(quiet, int((n_experts - 1) * (self._n_told / _SETTLED) ** 2 * generation))
        return max(generation, min(max(busy, quiet), _MAX_BATCH_PAIRS))

    def ask(self, n: int, tasks: Array | None) -> Batch:
        if not self._opening.over and self._n_told >= self._opening.due:
            self._review_opening()
        if tasks is not None:
            batch = self._singles(tasks) if self._opening.over else self._open(tasks)
        else:
            if len(self._queue) < n:
                self._fill_queue(n)
            batch = self._queue.take(np.arange(n))
            self._queue.keep(np.arange(n, len(self._queue)))
        return Batch(batch.task, batch.solution.clip(0.0, 1.0), batch.key)

    def _fill_queue(self, n: int) -> None:
        if self._scouting.due:
            pairs, values = self._scouting.sample(self._gate, self.rng)
            self._enqueue(pairs, self._space.solutions(values, pairs.modes))
        tasks = self._task_pairs(max(0, n - len(self._queue) + 1) // 2)
        if not self._opening.over:
            self._queue.extend(self._open(tasks.reshape(-1, tasks.shape[2])))
        elif len(tasks):
            modes = self._gate.draw(tasks[:, 0], self.rng)
            pairs, values = self.mixture.sample(tasks, modes, self.rng)
            if self.settings["duels"]:
                arrange_duels(self.mixture, pairs, values, self.rng)
            if self._space.n_modes > 1:
                self._gate.arrange(pairs, values, self.rng)
            self._enqueue(pairs, self._with_checks(pairs, values))
            self._scouting.earn(len(tasks), self._n_told)

    def _singles(self, tasks: Array) -> _Proposals:
        """A task that we cannot choose has no twin, no duel and no scout."""
        modes, rows = self._gate.draw(tasks, self.rng), np.arange(len(tasks))
        pairs, values = self.mixture.sample(twice(tasks), modes, self.rng)
        solutions = self._with_checks(pairs, values)
        checks = pairs.key == START_CHECK  # these try the start and the experts by turns
        slots = checks * (self._safeguard.n_checks + checks.cumsum()) % 2
        tags = self._ledger.open(pairs, single=True)
        return _Proposals(tags[rows, slots], tasks, solutions[rows, slots])

    def _task_pairs(self, count: int) -> Array:
        """Tasks that are owed a visit, and then the next of an even sequence."""
        if not self._tasks.count:  # a search that is told a log does not begin with its tasks again
            self._tasks.seed = self.domain.seed + len(self.history)
        visits = self._revisits.draw(count, self.rng)
        fresh, source = self._tasks.draw(count - len(visits)), self.domain.tasks
        if self._space.has_plain_tasks and self._space.n_modes == 1 and not self.history.has_limits:
            return np.concatenate([visits, fresh])
        return twice(np.concatenate([source.nearest(visits[:, 0]), source.place(fresh[:, 0])]))

    def _with_checks(self, pairs: Pairs, values: Array) -> Array:
        """The pairs' solutions. Some of them become checks of the experts against the start."""
        solutions = self._space.solutions(values, pairs.modes)
        start = self._inherited or self._space.start
        if start is None or self._safeguard.over or not self._has_learnt():
            return solutions
        if (at := self._safeguard.choose(len(pairs), self.rng) & (pairs.rival < 0)).any():
            tasks = pairs.tasks[at, 0]
            pairs.key[at], pairs.tasks[at, 1] = START_CHECK, tasks
            solutions[at, 0], solutions[at, 1] = start(tasks), self.answers(tasks)
        return solutions

    def _enqueue(self, pairs: Pairs, solutions: Array) -> None:
        tags = self._ledger.open(pairs).ravel()
        tasks = pairs.tasks.reshape(len(tags), -1)
        self._queue.extend(_Proposals(tags, tasks, solutions.reshape(len(tags), -1)))

    # 3. Telling.

    def tell(self, batch: Batch) -> None:
        self._n_told += len(batch)
        self._best = max(self._best, float(batch.fitness.max()))
        self._worst = min(self._worst, float(batch.fitness.min()))
        if not self._opening.over:
            return
        unasked = ~self._ledger.enter(batch, patience=2 * self._expert_pairs())
        pairs = self._ledger.close()
        with one_thread():
            if unasked.any():
                self._n_unasked += int(unasked.sum())
                pairs.extend(self.mixture.adopt(batch[unasked]))
            self._learn(pairs)

    def _learn(self, pairs: Pairs) -> None:
        mixture, tasks, modes = self.mixture, pairs.tasks[:, 0], pairs.modes[:, 0]
        # Comparisons with the start, and between modes, put feasible first. Steps go by a penalty.
        if not self._safeguard.over and (at := pairs.key == START_CHECK).any():
            levels = mixture.expected(mixture.owners(tasks[at], modes[at]), tasks[at])
            self._safeguard.learn(pairs.fitness[at] - levels[:, None])
        if pairs.outputs.size:
            owners = mixture.owners(tasks, modes)[:, None]
            penalised = barrier.penalised(mixture.experts, owners, pairs.fitness, pairs.outputs)
            pairs.fitness = np.where(pairs.key[:, None] < 0, pairs.fitness, penalised)
        if self._space.n_modes > 1:
            self._gate.learn(pairs, self.rng)
        self._n_duels_won += settle_duels(mixture, pairs, self._n_told)
        steps = pairs.take((mixture.experts.find(pairs.key) >= 0) & (pairs.rival < 0))
        mixture.learn(steps, top=self._best if self._best > self._worst else np.inf)
        self._revisits.learn(steps)
        self._scouting.learn(pairs)

    def follow(self, task: Array, solution: Array) -> None:
        if not self._opening.over:
            self._opening.follow(solution, self._n_told)
        else:
            # A record that is neither far off nor better by much needs no expert of its own.
            experts, modes = self.mixture.experts, self._space.modes(solution[None])
            owner = self.mixture.owners(task[None], modes)[0]
            gain = self._best - np.partition(np.append(self.history.fitness(), -np.inf), -2)[-2]
            too_wide = np.isinf(experts.scatter[owner]) and experts.step_sizes()[owner] > NEAR
            self._search_around(task, solution, gain > experts.scatter[owner] or too_wide)
        self._queue.keep(np.zeros(0, int))

    def _search_around(self, task: Array, solution: Array, even_if_near: bool) -> None:
        """Give the best solution so far an expert, if it lies in another basin than its owner's."""
        mixture, space = self.mixture, self._space
        rows = mixture.owners(task[None], space.modes(solution[None]))
        step = mixture.steps_to(space.values(solution[None]), rows, task[None])
        if even_if_near or mixture.experts.are_far(rows, step)[0]:
            stack = factors.independent(0 * step + WARM_START_SPREAD, mixture.experts.factor)
            mixture.add(task, solution, space.limit(stack)[0], self._best, _WARM_START_VOLUME)

    # 4. The policy.

    def answers(self, tasks: Array) -> Array:
        """The experts' solutions, with the favourite modes."""
        return self.mixture.answers(tasks, self._gate.favourites(tasks))

    def policy(self) -> Policy:
        start, rng = self._space.start, np.random.default_rng(self.domain.seed)
        if start is None and not self._inherited and not self._has_learnt():
            return super().policy()
        # Results that come from elsewhere, or come back rounded, bring no checks.
        is_behind = self._is_afresh and self._n_told < _CAUGHT_UP * len(self.history)
        is_checked = 2 * self._n_unasked <= self._n_told
        keeps_start = self._safeguard.prefers_start(otherwise=is_checked or is_behind)
        if self._inherited and (keeps_start or not self._has_learnt()):
            return self._inherited
        count = min(_EXAMPLES, _MAX_EXAMPLE_ENTRIES // self.domain.solution_dim)
        tasks = self.domain.tasks.draw(rng, count)
        modes = self._gate.favourites(tasks)
        solutions = start(tasks) if start and keeps_start else self.mixture.answers(tasks, modes)
        whitening = self.mixture.experts.inverse if self._space.n_modes == 1 else None
        rows = self.mixture.owners(tasks, modes)
        may_jump = bool(self._scouting.n_finds or self._inherited)
        return fit_network(tasks, solutions, whitening, rows, rng, self.domain.choices, may_jump)

    @property
    def _is_afresh(self) -> bool:
        return self._inherited is not None and self._inherited is not self._space.start

    def _has_learnt(self) -> bool:
        return bool(np.isfinite(self.mixture.experts.scatter).any())

    def diagnostics(self) -> dict[str, float]:
        if not self._opening.over:
            return {}
        experts = self.mixture.experts
        return {
            "search/experts": len(experts),
            "search/terms": float(np.median(experts.n_terms)),
            "search/step_size": float(np.median(experts.step_sizes())),
            "search/scout_finds": self._scouting.n_finds,
            "search/duels_won": self._n_duels_won,
        }

    # The stored state. It holds all that shapes it, so that it outlasts a change of constants.

    def state(self) -> dict[str, Any]:
        return {
            "tables": {name: table.state() for name, table in self._tables().items()},
            # Numbers are stored as arrays, since JSON has no infinity.
            "numbers": {name: np.array([getattr(*at)]) for name, at in self._numbers().items()},
            "powers": self.mixture.basis.powers,
            "inherited": self._inherited and store_policy(self._inherited),
            "afresh": self._is_afresh,
        }

    def restore(self, state: dict[str, Any]) -> None:
        mixture = self.mixture
        if "powers" not in state:
            self._safeguard.over = True
            if "numbers" in state:
                state = formats.from_format_2(state)
            else:
                state = formats.from_format_1(state, mixture.basis, self.history.fitness())
        for name, table in self._tables().items():
            if name in state["tables"]:
                table.restore(state["tables"][name])
        for name, (owner, attribute) in self._numbers().items():
            if name in state["numbers"]:
                value = state["numbers"][name][0]
                setattr(owner, attribute, value.copy() if value.ndim else value.item())
        self._space.divide(self._space.codes)
        mixture.basis = Polynomials(state["powers"], mixture.experts.baseline.shape[1])
        mixture.reframe()
        if state.get("inherited"):
            self._inherited = restore_policy(state["inherited"])
            if not state.get("afresh"):
                self._space.start = self._inherited

    def _tables(self) -> dict[str, Items]:
        return {
            "experts": self.mixture.experts,
            "territory": self.mixture.territory,
            "pool": self.mixture.pool,
            "scouts": self._scouting.scouts,
            "scout_pool": self._scouting.pool,
            "unjudged": self._revisits.unjudged,
            "visits": self._revisits.visits,
            "mode_duels": self._gate.duels,
            "start_checks": self._safeguard.of_start,
            "expert_checks": self._safeguard.of_experts,
            "waiting": self._ledger.pairs,
            "tickets": self._ledger.tickets,
            "queue": self._queue,
        }

    def _numbers(self) -> dict[str, tuple[object, str]]:
        """Where each stored number lives."""
        own = "n_told", "n_unasked", "n_duels_won", "best", "worst"
        opening = "over", "due", "told", "anchor", "share"
        return {
            **{name: (self, f"_{name}") for name in own},
            **{f"opening_{name}": (self._opening, name) for name in opening},
            **{name: (self._space, name) for name in ("codes", "task_box")},
            **{name: (self._scouting, name) for name in ("credit", "n_finds", "n_in_vain")},
            **{f"gate_{name}": (self._gate, name) for name in ("n_pairs", "n_duels", "n_new")},
            **{f"safeguard_{name}": (self._safeguard, name) for name in ("over", "n_checks")},
            "n_keys": (self.mixture, "n_keys"),
            "pairs_opened": (self._ledger, "count"),
            "tasks_drawn": (self._tasks, "count"),
            "tasks_seed": (self._tasks, "seed"),
        }
