"""Experts, territories and scouts: who proposes what, and who takes over from whom."""

import numpy as np

from ptme_gym.agents.ptes.experts import MAX_STAKE, Experts
from ptme_gym.agents.ptes.opening import MIN_HITS
from ptme_gym.agents.ptes.pairs import Pairs
from ptme_gym.agents.ptes.scouts import Scouts
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.core.checks import Array

_SIGNS = np.array([[1.0], [-1.0]])


class Team:
    """Everything that PT-ES learns. It proposes pairs of evaluations and takes in their results."""

    def __init__(self, task_dim: int, first: Experts, max_experts: int, duels: bool) -> None:
        dim = first.mean.shape[2]
        base = 4 + 3 * np.log(dim)
        n_features = first.mean.shape[1]
        pairs = 0.52 * base * max(task_dim + 1, n_features / 2.5)
        #: Pairs in a generation, of an expert and of a scout.
        self.generation = int(max(pairs, 1.5 * n_features, 8))
        self.scout_generation = max(int(base / 2), 3)
        # An expert splits after this many generations: sooner if there are more axes to halve.
        self._life = max(round(19 * min(1.0, 3 / (task_dim + 1)) ** 0.5), 10)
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
        """Where a neighbour would solve a task quite differently, compare its mean with ours."""
        experts, tasks = self.experts, pairs.tasks[:, 1]
        if not self._duels or len(experts) == 1:
            return
        # A rival comes from about one of its cells away, and half of the tries suit the largest.
        stakes = rng.choice(experts.stake, len(tasks))
        stakes[::2] = experts.stake.max()
        reach = 0.8 * stakes[:, None] ** (1 / tasks.shape[1])
        rivals = self.owners(tasks + reach * rng.standard_normal(tasks.shape))
        owners = experts.find(pairs.key)
        at = np.flatnonzero((rivals != owners) & (4 * experts.stake[rivals] > stakes))
        means = experts.means(rivals[at], tasks[at])
        apart = np.flatnonzero(experts.foreign(owners[at], tasks[at], means))[: len(tasks) // 4 + 1]
        at = at[apart]
        solutions[at, 0] = experts.means(owners[at], pairs.tasks[at, 0])
        solutions[at, 1] = means[apart]
        pairs.rival[at] = experts.key[rivals[at]]

    def scout(self, count: int, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """A generation from each of the ``count`` oldest scouts, sending new ones if need be."""
        scouts = self.scouts
        if count > len(scouts):
            self._send_scouts(count - len(scouts), rng)
        rows = np.repeat(np.arange(count), self.scout_generation)
        draws = rng.standard_normal((len(rows), scouts.mean.shape[2]))
        solutions = scouts.mean[rows] + _SIGNS * multiply(draws, scouts.factor, rows)[:, None]
        pairs = Pairs.new(scouts.key[rows], _twice(scouts.task[rows]), draws)
        self.n_in_vain += 2 * len(rows)
        # A baseline can be wrong, so the owner shows what it really scores on a new scout's task.
        if len(new := np.flatnonzero(scouts.age[:count] == 0)):
            checks, tries = self.propose(_twice(scouts.task[new]), rng)
            checks.rival = scouts.key[new]
            pairs.extend(checks)
            solutions = np.concatenate([solutions, tries])
        return pairs, solutions

    def _send_scouts(self, count: int, rng: np.random.Generator) -> None:
        """Send each new scout to the one of two random tasks where less is expected."""
        tasks = rng.random((2 * count, self.scouts.task.shape[1]))
        rows = self.owners(tasks)
        weaker = self.experts.expected(rows, tasks).reshape(count, 2).argmin(axis=1)
        chosen = 2 * np.arange(count) + weaker
        homes = self.experts.means(rows[chosen], tasks[chosen]).clip(0.0, 1.0)
        self.scouts.extend(Scouts.send(self._new_keys(count), tasks[chosen], homes, rng))

    def adopt(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        """Use evaluations that the team did not propose.

        Those that their task's owner might have made count as its own, without a twin. The best of
        the others starts a scout if it beats the owner.
        """
        experts, rows = self.experts, self.owners(tasks)
        foreign = experts.foreign(rows, tasks, solutions)
        draws = experts.draws(rows, tasks, solutions)
        singles = Pairs.new(experts.key[rows], _twice(tasks), draws)
        singles.fitness[:, 0] = fitness
        self.pool.extend(singles.take(~foreign))
        lead = np.where(foreign, fitness - experts.expected(rows, tasks), -np.inf)
        best = np.argmax(lead, keepdims=True)
        if lead[best] > experts.scatter[rows[best]] and len(self.scouts) < 16:
            scout = Scouts.start(self._new_keys(1), tasks[best], solutions[best], np.full(1, 0.03))
            self.scouts.extend(scout)

    def learn(self, pairs: Pairs) -> None:
        """Take in finished pairs, and update every Gaussian that has a generation of them."""
        compared = pairs.rival >= 0
        if compared.any():
            checked = self.scouts.find(pairs.rival)
            self.scouts.to_beat[checked[checked >= 0]] = np.fmax(*pairs.fitness[checked >= 0].T)
            self._settle(pairs.take(self.experts.find(pairs.rival) >= 0))
        self.pool.extend(pairs.take((self.experts.find(pairs.key) >= 0) & ~compared))
        self._update_experts()
        if (scouted := self.scouts.find(pairs.key) >= 0).any():
            self.scout_pool.extend(pairs.take(scouted))
            self._update_scouts()

    def _settle(self, duels: Pairs) -> None:
        """A rival that leads by twice the owner's usual contrast takes the cell."""
        experts, owners = self.experts, self.owners(duels.tasks[:, 0])
        advantage = duels.fitness - experts.expected(owners[:, None], duels.tasks)
        with np.errstate(invalid="ignore"):  # two failures
            lead = advantage[:, 1] - advantage[:, 0] - experts.unevenness(owners)
        won = (lead > 2 * experts.contrast[owners]) & (duels.fitness[:, 1] > duels.fitness[:, 0])
        # Clear wins raise the stake, so a better basin spreads fast. Losses refine the border.
        clear = won & (lead > 6 * experts.contrast[owners])
        rivals = experts.find(duels.rival)
        staked = experts.stake[rivals[won]]
        change = np.bincount(rivals, 0.5 * clear - 0.2 * ~won, len(experts)).clip(-1.0, 1.0)
        least = min(max(16 / self.n_told, 2.0**-12), MAX_STAKE)
        experts.stake = (experts.stake * 2.0**change).clip(least, MAX_STAKE)
        if won.any():
            self._claim(duels.tasks[won, 1], duels.rival[won], staked)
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

        old = np.flatnonzero(experts.age >= self._life)[: max(0, self._max_experts - len(experts))]
        if len(old):
            experts.age[old] = 0
            experts.stake[old] /= 2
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
        self._claim(task[None], new.key, new.stake)
        self.n_finds += 1
        self.n_in_vain = 0

    def _claim(self, tasks: Array, keys: Array, volumes: Array) -> None:
        self.territory.claim(tasks, keys, volumes)
        landed = np.isin(self.experts.key, self.territory.key)
        if not landed.all():
            self.experts.keep(landed)
            self.pool.keep(self.experts.find(self.pool.key) >= 0)

    def _new_keys(self, n: int) -> Array:
        self.n_keys += n
        return np.arange(self.n_keys - n, self.n_keys)


def _twice(tasks: Array) -> Array:
    """Pairs whose two evaluations share a task."""
    return np.repeat(tasks[:, None], 2, axis=1)
