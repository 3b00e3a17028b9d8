"""When scouts are sent, where to, and what becomes of their finds."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.experts import MAX_STAKE
from ptme_gym.agents.ptes.pairs import Pairs, mirrored, twice
from ptme_gym.agents.ptes.scouts import Scouts
from ptme_gym.agents.ptes.table import Table
from ptme_gym.agents.ptes.team import Team, population
from ptme_gym.core.checks import Array

# Scouts start once an expert has had this many times a scout's generations.
_START = 3
# Their share falls once they have spent this many evaluations without a find, to this part of it.
_PATIENCE, _LAST_HOPE = 1_500, 0.08
# At most so many work at once, with at least so many pairs a generation.
_MAX_SCOUTS, _MIN_PAIRS = 64, 3
# A scout's task is one of so many recent ones. Its rank is a uniform number to this power.
_MEMORY, _FOCUS = 256, 3
# A find beats what the owner scores on the task by this many of the owner's contrasts.
_FIND = 2.0


@dataclass
class _Recent(Table):
    """The tasks of the experts' last pairs. ``key`` is a pair's better fitness."""

    task: Array


class Scouting:
    """The scouts of a team, which get at most ``share`` of the evaluations."""

    def __init__(self, team: Team, share: float) -> None:
        self._team, self._share = team, share
        task_dim, dim = team.experts.basis.task_dim, team.experts.mean.shape[2]
        #: The pairs of a scout's generation.
        self.generation = max(int(population(dim) / 2), _MIN_PAIRS)
        self.pool = none = Pairs.empty(task_dim, dim)
        self.scouts = Scouts.start(none.key, none.tasks[:, 0], none.draw, none.draw)
        self.recent = _Recent(np.zeros(0), none.tasks[:, 0])
        #: The pairs that scouts have earned and not yet used.
        self.credit = 0.0
        #: Their finds, and their evaluations since the last.
        self.n_finds, self.n_in_vain = 0, 0

    @property
    def due(self) -> int:
        """How many scouts can have a generation now."""
        return min(int(self.credit / self.generation), _MAX_SCOUTS)

    def earn(self, n_pairs: int) -> None:
        """Credit the scouts with their share, for so many pairs of the experts."""
        team = self._team
        if team.n_told > _START * self.scouts.life * 2 * team.generation and len(self.recent):
            hope = min(1.0, _PATIENCE / (1 + self.n_in_vain)) ** 2
            share = self._share * max(hope, _LAST_HOPE)
            self.credit += n_pairs * share / (1 - share)

    def propose(self, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """A generation from each scout that is due, oldest first, sending new ones if need be."""
        scouts, count = self.scouts, self.due
        if count > len(scouts):
            self._send(count - len(scouts), rng)
        rows = np.repeat(np.arange(count), self.generation)
        self.credit -= len(rows)
        self.n_in_vain += 2 * len(rows)
        draws = rng.standard_normal((len(rows), scouts.mean.shape[2]))
        solutions = scouts.mean[rows] + mirrored(factors.apply(draws, scouts.factor, rows))
        pairs = Pairs.on_one_task(scouts.key[rows], scouts.task[rows], draws)
        # The owner shows what it scores on a new scout's task.
        if len(new := np.flatnonzero(scouts.age[:count] == 0)):
            checks, tries = self._team.propose(twice(scouts.task[new]), rng)
            checks.rival = scouts.key[new]
            pairs.extend(checks)
            solutions = np.concatenate([solutions, tries])
        return pairs, solutions

    def learn(self, pairs: Pairs) -> None:
        """Take in finished pairs, and make an expert of each scout that has a find."""
        team, scouts = self._team, self.scouts
        checked, scouted = scouts.find(pairs.rival), scouts.find(pairs.key) >= 0
        scouts.to_beat[checked[checked >= 0]] = np.fmax(*pairs.fitness[checked >= 0].T)
        if not scouted.any():
            return
        self.pool.extend(pairs.take(scouted))
        batch = self.pool.generations(self.generation)
        if batch is None:
            return
        flat, rows = scouts.learn(batch, team.limits), scouts.find(batch.key)
        experts, tasks = team.experts, scouts.task[rows]
        owners, solutions = team.owners(tasks), scouts.mean[rows, 0].clip(0.0, 1.0)
        homes = team.means(owners, tasks).clip(0.0, 1.0)
        # Where the owner is unusually poor, beating it is too easy: half the dip must be made up.
        to_beat = scouts.to_beat[rows]
        to_beat = np.maximum(to_beat, (to_beat + experts.expected(owners, tasks)) / 2)
        ahead = scouts.level[rows] - _FIND * experts.contrast[owners] > to_beat
        ahead &= experts.foreign(owners, solutions - homes)
        for row, task, solution in zip(rows[ahead], tasks[ahead], solutions[ahead], strict=True):
            if team.found(task, solution, scouts.factor[row], scouts.level[row], MAX_STAKE):
                self.n_finds, self.n_in_vain = self.n_finds + 1, 0
        self.pool.keep(batch.find(self.pool.key) < 0)
        if (finished := ahead | flat | scouts.spent(rows, homes)).any():
            scouts.keep(~np.isin(scouts.key, batch.key[finished]))

    def remember(self, pairs: Pairs) -> None:
        """Note how the experts did in their finished pairs."""
        rows = slice(-_MEMORY, None)
        self.recent.extend(_Recent(np.fmax(*pairs.fitness[rows].T), pairs.tasks[rows, 0]))
        self.recent.keep(np.arange(len(self.recent))[-_MEMORY:])

    def _send(self, count: int, rng: np.random.Generator) -> None:
        """Send new scouts to recent tasks, and mostly to those on which the experts did worst."""
        team, order = self._team, np.argsort(self.recent.key, kind="stable")
        tasks = self.recent.task[order[(len(order) * rng.random(count) ** _FOCUS).astype(int)]]
        homes = team.means(team.owners(tasks), tasks).clip(0.0, 1.0)
        self.scouts.extend(Scouts.send(team.new_keys(count), tasks, homes, rng))
