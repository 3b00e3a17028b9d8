"""Scouts: short restarts on one task each, which look for a better basin."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.experts import MAX_CLAIM, NEAR
from ptme_gym.agents.ptes.gate import ModeGate
from ptme_gym.agents.ptes.gaussians import Gaussians, Signals
from ptme_gym.agents.ptes.mixture import Mixture, population
from ptme_gym.agents.ptes.pairs import Generations, Pairs, mirrored, twice
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.core.checks import Array

# The first steps reach across a basin, and the last are fine enough to tell how good it is.
_FIRST_STEP_SIZE, _LAST_STEP_SIZE = 0.15, 0.015
# A scout needs the basin, not the last digit, so it narrows faster than an expert.
_COOLING = 0.9
# A scout that has come back to this share of its first distance is in the owner's basin.
_RETURN = 0.4
# The generations that a scout has: so many, and so many more for each solution dimension.
_LIFE, _LIFE_PER_DIM = 12, 2
# Scouts start once an expert has had this many times a scout's generations.
_START = 3
# Their share falls once they have spent this many evaluations without a find, to this part of it.
_PATIENCE, _LEAST_SHARE = 1_500, 0.08
# At most so many work at once, with at least so many pairs a generation.
_MAX_SCOUTS, _MIN_PAIRS = 64, 3
# A find beats the owner's baseline by this many times what the owner's own results vary by.
_FIND = 2.0


@dataclass
class Scouts(Gaussians):
    """Gaussians with a constant mean, each bound to one task and mode."""

    task: Array
    mode: Array
    #: The number of generations so far.
    age: Array
    #: The distance from the owner's mean within which the scout is given up.
    home: Array


class Scouting:
    """The scouts of a mixture, which get at most ``share`` of the evaluations."""

    def __init__(self, mixture: Mixture, share: float) -> None:
        self._mixture, self._space, self._share = mixture, mixture.space, share
        #: The pairs of a scout's generation.
        self.generation = max(int(population(self._space.dim) / 2), _MIN_PAIRS)
        self._life = _LIFE + _LIFE_PER_DIM * self._space.dim
        self.pool = none = Pairs.empty(self._space)
        self.scouts = self._new(none.tasks[:, 0], none.modes[:, 0], none.draw, np.zeros(0))
        #: The pairs that scouts have earned and not yet used.
        self.credit = 0.0
        #: Their finds, and their evaluations since the last.
        self.n_finds, self.n_in_vain = 0, 0

    @property
    def due(self) -> int:
        """How many scouts can have a generation now."""
        return min(int(self.credit / self.generation), _MAX_SCOUTS)

    def earn(self, n_pairs: int, n_told: int) -> None:
        """Credit the scouts with their share, for so many pairs of the experts."""
        if n_told > _START * self._life * 2 * self._mixture.generation:
            share = self._share * max(min(1.0, _PATIENCE / (1 + self.n_in_vain)) ** 2, _LEAST_SHARE)
            self.credit += n_pairs * share / (1 - share)

    def sample(self, gate: ModeGate, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """A generation from each scout that is due, oldest first, sending new ones if need be."""
        mixture, scouts, count = self._mixture, self.scouts, self.due
        if count > len(scouts):
            tasks = self._space.domain.tasks.draw(rng, count - len(scouts))
            modes, values = gate.favourites(tasks), rng.random((len(tasks), self._space.dim))
            steps = mixture.steps_to(values, mixture.owners(tasks, modes), tasks)
            scouts.extend(self._new(tasks, modes, values, _RETURN * _length(steps)))
        rows = np.repeat(np.arange(count), self.generation)
        self.credit -= len(rows)
        self.n_in_vain += 2 * len(rows)
        draws = rng.standard_normal((len(rows), self._space.dim))
        values = scouts.mean[rows] + mirrored(factors.apply(draws, scouts.factor, rows))
        return Pairs.new(
            scouts.key[rows], twice(scouts.task[rows]), scouts.mode[rows], draws
        ), values

    def learn(self, pairs: Pairs) -> None:
        """Take in finished pairs, and make an expert of each scout that has a find."""
        mixture, scouts = self._mixture, self.scouts
        if not (scouted := scouts.find(pairs.key) >= 0).any():
            return
        self.pool.extend(pairs.take(scouted))
        if (batch := self.pool.generations(self.generation)) is None:
            return
        self.pool.keep(batch.find(self.pool.key) < 0)
        rows = scouts.find(batch.key)
        levels, flat = self._update(rows, batch)

        experts, tasks, modes = mixture.experts, scouts.task[rows], scouts.mode[rows]
        owners, values = mixture.owners(tasks, modes), scouts.mean[rows, 0].clip(0.0, 1.0)
        steps = mixture.steps_to(values, owners, tasks)
        variation = np.maximum(experts.pair_gap, experts.scatter)[owners]
        found = levels - _FIND * variation > mixture.expected(owners, tasks)
        found &= experts.are_far(owners, steps)
        solutions = self._space.solutions(values, modes)
        for i in np.flatnonzero(found):
            if mixture.add(tasks[i], solutions[i], scouts.factor[rows[i]], levels[i], MAX_CLAIM):
                self.n_finds, self.n_in_vain = self.n_finds + 1, 0

        distances, step_sizes = _length(steps), scouts.step_sizes()[rows]
        back = (distances < scouts.home[rows]) | (np.maximum(distances, step_sizes) < NEAR)
        spent = (scouts.age[rows] >= self._life) | (step_sizes < _LAST_STEP_SIZE)
        if (finished := found | flat | back | spent).any():
            scouts.keep(~np.isin(scouts.key, batch.key[finished]))

    def _new(self, tasks: Array, modes: Array, values: Array, homes: Array) -> Scouts:
        keys, means = self._mixture.new_keys(len(tasks)), values[:, None]
        deviations = np.full_like(values, _FIRST_STEP_SIZE)
        stack = factors.independent(deviations, self._mixture.experts.factor)
        return Scouts(keys, means, stack, 0 * means, tasks, modes, 0 * keys, homes)

    def _update(self, rows: Array, batch: Generations) -> tuple[Array, Array]:
        """One step of each evolution strategy. Return its mean fitness, and whether all tied."""
        scouts, space = self.scouts, self._space
        scouts.age[rows] += 1
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        level = np.mean(batch.completed(0.0), axis=(1, 2), where=known, keepdims=True)
        fitness, terms = batch.completed(level), np.ones((*batch.real.shape, 1))
        utilities = pair_utilities(fitness, fitness, batch.real, space.parts.breakthroughs)
        means = terms * scouts.mean[rows]
        signals = Signals(batch.tasks[:, :, 0], terms, batch.draws, means, *utilities, batch.real)
        gradient = scouts.gradients(rows, signals, space).sum(axis=1, keepdims=True)
        scouts.adapt(rows, signals, gradient, np.ones((len(rows), 1, 1)), np.ones(1), space)
        scouts.factor[rows] = space.limit(scouts.factor[rows] * _COOLING)
        low, high = batch.extremes()
        return np.where(low > -np.inf, level[:, 0, 0], -np.inf), high == low


def _length(steps: Array) -> Array:
    return np.sqrt((steps**2).mean(axis=1))
