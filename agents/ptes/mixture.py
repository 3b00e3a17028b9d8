"""The mixture of experts: who answers for which tasks, who learns from a pair, and who splits."""

import numpy as np

from ptme_gym.agents.ptes import barrier, factors
from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.items import multiply
from ptme_gym.agents.ptes.pairs import Pairs, mirrored, twice
from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array

# A generation's pairs: a share of CMA-ES's population for each linear term, but enough to fit the
# baseline and to rank them.
_PAIRS_PER_LINEAR_TERM, _PAIRS_PER_BASELINE_TERM, _MIN_PAIRS = 0.7, 1.5, 8
# An expert's progress is reviewed after this many pairs for each entry of its mean and factor.
_REVIEW = 3.0
# It splits if its baseline has risen by less than this many scatters since the last review. It is
# low because progress is slow in a narrow valley, and two halves would be slower still.
_STALL = 0.5
# Where the world keeps dealing one task, splitting stops before the cell's sides are rounded to 0.
_MIN_RADIUS = 2.0**-14
# A basin further off than this need not move with the task as the known one does.
_FAR = 0.25
# What an expert for a new basin takes from the owner of its task.
_INHERITED = "centre", "radius", "baseline", "scatter", "pair_gap", "sensitivities", "margins"


def population(dim: int) -> float:
    """CMA-ES's usual number of evaluations in a generation."""
    return 4 + 3 * float(np.log(dim))


class Mixture:
    """Experts and their territories. Where a method takes ``rows``, task i goes to ``rows[i]``."""

    def __init__(self, space: Coordinates, max_experts: int) -> None:
        self.space, self._max_experts = space, max_experts
        self.basis = basis = Polynomials.for_tasks(space.task_dim, space.parts.high_degrees)
        pairs = _PAIRS_PER_LINEAR_TERM * population(space.dim) * (space.task_dim + 1)
        #: The least number of pairs in an expert's generation.
        self.generation = int(
            max(pairs, _PAIRS_PER_BASELINE_TERM * basis.baseline_size, _MIN_PAIRS)
        )
        #: The finished pairs that do not make a generation yet.
        self.pool = Pairs.empty(space)
        self.begin(np.zeros((basis.size, space.dim)), 1.0)

    def begin(self, mean: Array, step_size: float) -> None:
        """Make the first expert of each mode."""
        space, self.n_keys = self.space, self.space.n_modes
        self.territory = Territory.whole(space.task_dim, space.n_modes)
        stack = space.limit(factors.independent(np.full((space.n_modes, space.dim), step_size)))
        self.experts = Experts.new(self.basis, np.tile(mean, (space.n_modes, 1, 1)), stack)

    def owners(self, tasks: Array, modes: Array, shift: Array | None = None) -> Array:
        """The row of the expert that answers for each task, or for a point ``shift`` from it."""
        points = self.space.axes(tasks) if shift is None else self.space.axes(tasks) + shift
        return self.experts.key.searchsorted(self.territory.owners(points, modes))

    def means(self, rows: Array, tasks: Array, averaged: bool = False) -> Array:
        """The experts' mean values, not clipped; ``averaged`` over the last generations."""
        coefficients = self.experts.average if averaged else self.experts.mean
        terms = self._terms(rows, self.space.axes(tasks))
        return self.space.start_values(tasks) + multiply(terms, coefficients, rows)

    def answers(self, tasks: Array, modes: Array) -> Array:
        """The best solutions known for these tasks in these modes."""
        values = self.means(self.owners(tasks, modes), tasks, averaged=True)
        return self.space.solutions(self.space.project(tasks, values), modes)

    def expected(self, rows: Array, tasks: Array) -> Array:
        """The experts' baselines."""
        terms = self._terms(rows, self.space.axes(tasks), self.basis.baseline_size)
        return np.einsum("...f,...f->...", terms, self.experts.baseline[rows])

    def steps_to(self, values: Array, rows: Array, tasks: Array) -> Array:
        """The way from the experts' means to these values, both as they would be evaluated."""
        means = self.means(rows, tasks)
        return self.space.project(tasks, values) - self.space.project(tasks, means)

    def sample(self, tasks: Array, modes: Array, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """Pairs for pairs of tasks, and their owners' mirrored values."""
        experts, rows = self.experts, self.owners(tasks[:, 0], modes)
        draws = rng.standard_normal((len(tasks), self.space.dim))
        if np.array_equal(tasks[:, 0], tasks[:, 1]):
            means = self.means(rows, tasks[:, 0])[:, None]
        else:
            means = self.means(rows.repeat(2), tasks.reshape(2 * len(rows), -1))
            means = means.reshape(len(rows), 2, -1)
        steps = factors.apply(draws, experts.factor, rows)
        return Pairs.new(experts.key[rows], tasks, modes, draws), means + mirrored(steps)

    def adopt(self, results: Batch) -> Pairs:
        """Evaluations from elsewhere as halves of pairs, if their owners might have made them."""
        experts, modes = self.experts, self.space.modes(results.solutions)
        rows = self.owners(results.tasks, modes)
        steps = self.steps_to(self.space.values(results.solutions), rows, results.tasks)
        draws = factors.apply(steps, experts.inverse, rows)
        singles = Pairs.new(experts.key[rows], twice(results.tasks), modes, draws)
        singles.enter(np.arange(len(singles)), 0, results)
        return singles.take(~experts.are_far(rows, steps))

    def learn(self, pairs: Pairs, top: float) -> None:
        """Take in the experts' finished pairs, and update each that has a generation of them."""
        self.pool.extend(pairs)
        batch = self.pool.generations(self.generation)
        if batch is None:
            return
        self.pool.keep(batch.find(self.pool.key) < 0)
        rows = self.experts.find(batch.key)
        terms = self._terms(rows[:, None, None], self.space.axes(batch.tasks))
        if batch.outputs.size:
            barrier.adapt(self.experts, rows, batch, terms[:, :, 0, : self.basis.baseline_size])
        self.experts.learn(batch, terms, self.basis.degrees, top, self.space)
        self._split_the_stalled()

    def add(self, task: Array, solution: Array, factor: Array, level: float, volume: float) -> bool:
        """If there is room, give a cell around a task to a new expert at this solution and level.

        It begins with the slopes of the task's owner, unless that is far off.
        """
        experts, tasks, modes = self.experts, task[None], self.space.modes(solution[None])
        if len(experts) >= 2 * max(self._max_experts, self.space.n_modes):
            return False
        rows = self.owners(tasks, modes)
        values = self.space.values(solution[None])
        is_near = np.mean((values - self.means(rows, tasks)) ** 2) < _FAR**2
        mean = experts.mean[rows] * (self.basis.degrees <= int(is_near))[:, None]
        offset = values - self.space.start_values(tasks)
        mean[:, 0] += offset - self._terms(rows, self.space.axes(tasks)) @ mean[0]
        new = Experts.new(self.basis, mean, factor[None])
        for name in _INHERITED:
            setattr(new, name, getattr(experts, name)[rows])
        new.baseline[:, 0] += level - self.expected(rows, tasks)
        new.key = self.new_keys(1)
        experts.extend(new)
        self.claim(tasks, modes, new.key, np.array([volume]))
        return True

    def claim(self, tasks: Array, modes: Array, keys: Array, volumes: Array) -> None:
        """Give experts the cells around these tasks, and drop any that is left without one."""
        self.territory.claim(self.space.axes(tasks), keys, volumes, modes)
        landed = np.isin(self.experts.key, self.territory.key)
        if not landed.all():
            self.experts.keep(landed)
            self.pool.keep(self.experts.find(self.pool.key) >= 0)
        self.reframe()

    def new_keys(self, n: int) -> Array:
        """Names for experts or scouts."""
        self.n_keys += n
        return np.arange(self.n_keys - n, self.n_keys)

    def _terms(self, rows: Array, points: Array, size: int | None = None) -> Array:
        centre, radius = self.experts.centre.take(rows, 0), self.experts.radius.take(rows, 0)
        return self.basis((points - centre) / radius, size)

    def _split_the_stalled(self) -> None:
        experts = self.experts
        size = experts.mean[0].size + experts.factor[0].size
        due = np.flatnonzero(experts.age >= _REVIEW * size)
        stalled = experts.baseline[due, 0] - experts.reviewed[due] < _STALL * experts.scatter[due]
        stalled &= experts.radius[due].max(axis=1) > _MIN_RADIUS
        old = due[stalled][: max(0, self._max_experts - len(experts))]
        if len(old):
            experts.claim[old] /= 2
            copies = experts.take(old)
            copies.key = self.new_keys(len(old))
            for owner, heir in zip(experts.key[old], copies.key, strict=True):
                self.territory.split(owner, heir)
            due = np.r_[due, len(experts) + np.arange(len(old))]
            experts.extend(copies)
            self.reframe()
        experts.age[due], experts.reviewed[due] = 0, experts.baseline[due, 0]

    def reframe(self) -> None:
        """Express the polynomials anew, for each expert whose territory's box has changed."""
        experts, basis, size = self.experts, self.basis, self.basis.baseline_size
        centre, radius = self.territory.boxes(experts.key)
        rows = np.flatnonzero(((centre != experts.centre) | (radius != experts.radius)).any(axis=1))
        if not len(rows):
            return
        probes = centre[rows, None] + radius[rows, None] * basis.probes
        change = basis.fit @ self._terms(rows[:, None], probes)
        for column in (experts.mean, experts.evidence, experts.average):
            column[rows] = change @ column[rows]
        experts.baseline[rows] = (change[:, :size, :size] @ experts.baseline[rows, :, None])[..., 0]
        experts.centre, experts.radius, experts.path[rows] = centre, radius, 0.0
