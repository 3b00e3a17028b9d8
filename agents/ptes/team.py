"""The experts, their territories and the scouts: who proposes what, and who takes over from whom."""

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.opening import MIN_HITS
from ptme_gym.agents.ptes.pairs import Pairs
from ptme_gym.agents.ptes.scouts import Scouts
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.agents.ptes.tune import P
from ptme_gym.core.checks import Array

_SIGNS = np.array([[1.0], [-1.0]])


class Team:
    """Everything that PT-ES learns. It proposes pairs of evaluations and takes in their results."""

    def __init__(self, task_dim: int, first: Experts, max_experts: int, duels: bool) -> None:
        dim = first.mean.shape[2]
        base = 4 + 3 * np.log(dim)
        #: Pairs in a generation, of an expert and of a scout.
        self.generation = int(P.pop * (task_dim + 1) * base)
        self.scout_generation = int(P.spop * base)
        self._max_experts, self._duels = max_experts, duels
        self.experts = first
        self.territory = Territory.whole(task_dim)
        self.pool = Pairs.empty(task_dim, dim)
        none = self.pool
        self.scouts = Scouts.start(none.key, none.tasks[:, 0], none.draw, np.zeros(0))
        self.scout_pool = Pairs.empty(task_dim, dim)
        self.n_keys, self.n_told, self.n_finds, self.n_duels_won = 1, 0, 0, 0
        #: Scouts' evaluations since one of them last founded an expert.
        self.n_in_vain = 0
        self.record = -np.inf

    def owners(self, tasks: Array) -> Array:
        """The row of the expert that answers for each task."""
        return np.searchsorted(self.experts.key, self.territory.owners(tasks))

    def propose(self, tasks: Array, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """The owners' mirrored solutions for pairs of tasks."""
        experts, rows = self.experts, self.owners(tasks[:, 0])
        draws = rng.standard_normal((len(tasks), experts.mean.shape[2]))
        means = np.stack([experts.means(rows, tasks[:, side]) for side in (0, 1)], axis=1)
        solutions = means + _SIGNS * multiply(draws, experts.factor, rows)[:, None]
        return Pairs.new(experts.key[rows], tasks, draws), solutions

    def add_duels(self, pairs: Pairs, solutions: Array, rng: np.random.Generator) -> None:
        """Where a neighbour would solve a task quite differently, let it make the second try."""
        experts, tasks = self.experts, pairs.tasks[:, 1]
        if not self._duels or len(experts) == 1:
            return
        reach = self._cell_volume() ** (1 / tasks.shape[1]) * 2 ** rng.uniform(
            -1.5, P.reach, len(tasks)
        )
        rivals = self.owners(tasks + reach[:, None] * rng.standard_normal(tasks.shape))
        owners = experts.find(pairs.key)
        at = np.flatnonzero(rivals != owners)
        means = experts.means(rivals[at], tasks[at])
        apart = np.flatnonzero(experts.foreign(owners[at], tasks[at], means))[
            : 1 + int(len(tasks) * P.dshare)
        ]
        at, rivals = at[apart], rivals[at[apart]]
        solutions[at, 1] = means[apart] + multiply(pairs.draw[at], experts.factor, rivals)
        pairs.rival[at] = experts.key[rivals]

    def scout(self, count: int, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """A generation from each of the ``count`` oldest scouts, starting new ones if need be."""
        scouts = self.scouts
        if (new := count - len(scouts)) > 0:
            tasks = rng.random((new, scouts.task.shape[1]))
            starts = rng.random((new, scouts.mean.shape[2]))
            near = rng.random(new) < P.near
            starts[near] = self.experts.means(self.owners(tasks), tasks)[near].clip(0.0, 1.0)
            step_sizes = P.sstep * 2 ** rng.uniform(-1.5, 0.0, new)
            scouts.extend(Scouts.start(self._new_keys(new), tasks, starts, step_sizes))
        rows = np.repeat(np.arange(count), self.scout_generation)
        draws = rng.standard_normal((len(rows), scouts.mean.shape[2]))
        solutions = scouts.mean[rows] + _SIGNS * multiply(draws, scouts.factor, rows)[:, None]
        self.n_in_vain += 2 * len(rows)
        tasks = np.repeat(scouts.task[rows, None], 2, axis=1)
        return Pairs.new(scouts.key[rows], tasks, draws), solutions

    def adopt(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        """Use evaluations that the team did not propose.

        Those that their task's owner might have made count as its own, without a twin. The best of
        the others starts a scout if it beats the owner.
        """
        experts, rows = self.experts, self.owners(tasks)
        foreign = experts.foreign(rows, tasks, solutions)
        draws = experts.draws(rows, tasks, solutions)
        singles = Pairs.new(experts.key[rows], np.repeat(tasks[:, None], 2, axis=1), draws)
        singles.fitness[:, 0] = fitness
        self.pool.extend(singles.take(~foreign))
        lead = np.where(foreign, fitness - experts.expected(rows, tasks), -np.inf)
        best = np.argmax(lead, keepdims=True)
        if lead[best] > experts.scatter[rows[best]] and len(self.scouts) < 16:
            scout = Scouts.start(self._new_keys(1), tasks[best], solutions[best], np.full(1, 0.03))
            self.scouts.extend(scout)

    def learn(self, pairs: Pairs) -> None:
        """Take in finished pairs, and update every Gaussian that has a generation of them."""
        ours = self.experts.find(pairs.key) >= 0
        duels = pairs.rival >= 0
        if duels.any():
            self._settle(pairs.take(duels & (self.experts.find(pairs.rival) >= 0)))
        self.pool.extend(pairs.take(ours & ~duels))
        self._update_experts()
        if not ours.all():
            self.scout_pool.extend(pairs.take(self.scouts.find(pairs.key) >= 0))
            self._update_scouts()

    def _settle(self, duels: Pairs) -> None:
        """A rival that wins by more than the owner's usual contrast takes the cell."""
        margin = P.imargin * self.experts.contrast[self.owners(duels.tasks[:, 0])]
        with np.errstate(invalid="ignore"):  # a failure plus an infinite margin
            won = duels.fitness[:, 1] > duels.fitness[:, 0] + margin
        if won.any():
            self._claim(duels.tasks[won, 1], duels.rival[won])
            self.n_duels_won += int(won.sum())

    def _update_experts(self) -> None:
        experts, batch = self.experts, self.pool.generations(self.generation)
        if batch is None:
            return
        # One or two lucky hits say little: wait for more, though not for ever.
        above = batch.fitness > batch.extremes()[0][:, None, None]
        hits = (above.any(axis=2) & batch.real).sum(axis=1)
        waits = (hits > 0) & (hits < MIN_HITS) & (batch.real.sum(axis=1) < 4 * self.generation)
        if waits.all():
            return
        batch = batch.take(~waits) if waits.any() else batch
        experts.learn(batch, self.record)
        self.pool.keep(batch.find(self.pool.key) < 0)

        old = np.flatnonzero(experts.age >= P.life)[: max(0, self._max_experts - len(experts))]
        if len(old):
            experts.age[old] = 0
            heirs = experts.take(old)
            heirs.key = self._new_keys(len(old))
            for owner, heir in zip(experts.key[old], heirs.key, strict=True):
                self.territory.split(owner, heir)
            experts.extend(heirs)

    def _update_scouts(self) -> None:
        scouts, batch = self.scouts, self.scout_pool.generations(self.scout_generation)
        if batch is None:
            return
        flat, rows = scouts.learn(batch), scouts.find(batch.key)
        finished, ahead = scouts.verdicts(rows, self.experts, self.owners(scouts.task[rows]))
        finished |= flat
        for row in rows[finished & ahead]:
            self._found(row)
        self.scout_pool.keep(batch.find(self.scout_pool.key) < 0)
        if finished.any():
            scouts.keep(~np.isin(scouts.key, batch.key[finished]))

    def _found(self, row: int) -> None:
        """Make a scout the expert for the cell around its task."""
        scouts, task = self.scouts, self.scouts.task[row]
        if len(self.experts) >= 2 * self._max_experts:
            return
        owner = self.owners(task[None])[0]
        solution = scouts.mean[row, 0].clip(0.0, 1.0)
        new = self.experts.offshoot(owner, task, solution, scouts.factor[row], scouts.level[row])
        new.key = self._new_keys(1)
        self.experts.extend(new)
        self._claim(task[None], new.key)
        self.n_finds += 1
        self.n_in_vain = 0

    def _claim(self, tasks: Array, keys: Array) -> None:
        self.territory.claim(tasks, keys, self._cell_volume())
        landed = np.isin(self.experts.key, self.territory.key)
        if not landed.all():
            self.experts.keep(landed)
            self.pool.keep(self.experts.find(self.pool.key) >= 0)

    def _cell_volume(self) -> float:
        """The share of all tasks that changes hands at once."""
        return min(max(P.cell / (1 + self.n_told), 2.0**-12), 2.0**-4)

    def _new_keys(self, n: int) -> Array:
        self.n_keys += n
        return np.arange(self.n_keys - n, self.n_keys)
