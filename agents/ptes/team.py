"""The experts and their territories: who proposes what, who learns from it, and who splits."""

from collections.abc import Callable

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.gaussians import Limits
from ptme_gym.agents.ptes.pairs import Pairs, mirrored
from ptme_gym.agents.ptes.polynomials import polynomials
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.agents.search import LEAD_SPREAD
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
# A told solution that beats all others takes a cell of this volume. Duels then move the border.
_LEAD_VOLUME = 0.5


def population(solution_dim: int) -> float:
    """CMA-ES's usual number of evaluations in a generation."""
    return 4 + 3 * float(np.log(solution_dim))


class Team:
    """Proposes pairs of evaluations, and takes in their results.

    ``start`` maps tasks to the solutions that the experts' polynomials are added to.
    """

    def __init__(
        self, task_dim: int, start: Callable[[Array], Array], limits: Limits, max_experts: int
    ) -> None:
        dim, basis = len(limits.least), polynomials(task_dim)
        self.limits, self._start, self._max_experts = limits, start, max_experts
        pairs = _PAIRS_PER_LINEAR_TERM * population(dim) * (task_dim + 1)
        #: The least number of pairs in an expert's generation.
        self.generation = int(
            max(pairs, _PAIRS_PER_BASELINE_TERM * basis.baseline_size, _MIN_PAIRS)
        )
        self.territory = Territory.whole(task_dim)
        self.pool = Pairs.empty(task_dim, dim)
        self.n_keys, self.n_told = 1, 0
        #: The highest and the lowest fitness so far.
        self.best, self.worst = -np.inf, np.inf
        self.begin(np.zeros((basis.size, dim)), 1.0)

    def begin(self, mean: Array, step_size: float) -> None:
        """Make the first expert."""
        deviations = np.full((1, mean.shape[1]), step_size).clip(
            self.limits.least, self.limits.most
        )
        task_dim = self.territory.low.shape[1]
        self.experts = Experts.new(task_dim, mean[None], factors.independent(deviations))

    def owners(self, tasks: Array) -> Array:
        """The row of the expert that answers for each task."""
        return np.searchsorted(self.experts.key, self.territory.owners(tasks))

    def means(self, rows: Array, tasks: Array) -> Array:
        """The mean solution of expert ``rows[i]`` for ``tasks[i]``, not clipped."""
        return self._start(tasks) + self.experts.offsets(rows, tasks)

    def answers(self, rows: Array, tasks: Array) -> Array:
        """The same, averaged over the last generations."""
        experts = self.experts
        return self._start(tasks) + multiply(experts.terms(rows, tasks), experts.average, rows)

    def steps_to(self, solutions: Array, rows: Array, tasks: Array) -> Array:
        """The way from these experts' means to the solutions, inside the cube."""
        return solutions.clip(0.0, 1.0) - self.means(rows, tasks).clip(0.0, 1.0)

    def propose(self, tasks: Array, rng: np.random.Generator) -> tuple[Pairs, Array]:
        """The owners' mirrored solutions for pairs of tasks."""
        experts, rows = self.experts, self.owners(tasks[:, 0])
        draws = rng.standard_normal((len(tasks), experts.mean.shape[2]))
        if np.array_equal(tasks[:, 0], tasks[:, 1]):
            means = self.means(rows, tasks[:, 0])[:, None]
        else:
            means = self.means(rows.repeat(2), tasks.reshape(2 * len(rows), -1))
            means = means.reshape(len(rows), 2, -1)
        steps = factors.apply(draws, experts.factor, rows)
        return Pairs.new(experts.key[rows], tasks, draws), means + mirrored(steps)

    def note(self, fitness: Array) -> None:
        """Count results."""
        self.n_told += len(fitness)
        self.best = max(self.best, float(fitness.max()))
        self.worst = min(self.worst, float(fitness.min()))

    def adopt(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        """Use evaluations that were not proposed here, if their owners might have made them."""
        experts, rows = self.experts, self.owners(tasks)
        steps = self.steps_to(solutions, rows, tasks)
        draws = factors.apply(steps, experts.inverse, rows)
        singles = Pairs.on_one_task(experts.key[rows], tasks, draws)
        singles.fitness[:, 0] = fitness
        self.pool.extend(singles.take(~experts.foreign(rows, steps)))

    def follow(self, task: Array, solution: Array, stands_out: bool) -> None:
        """Search around the best solution so far, if it is foreign to its owner or stands out."""
        experts, rows = self.experts, self.owners(task[None])
        step = self.steps_to(solution[None], rows, task[None])
        if experts.foreign(rows, step)[0] or stands_out:
            factor = self.limits(factors.independent(np.full_like(step, LEAD_SPREAD)))[0]
            self.found(task, solution, factor, self.best, _LEAD_VOLUME)

    def found(self, task: Array, solution: Array, factor: Array, level: float, size: float) -> bool:
        """Make a new expert for a cell of volume ``size`` around a task, if there is room."""
        if len(self.experts) >= 2 * self._max_experts:
            return False
        rows = self.owners(task[None])
        step = solution - self.means(rows, task[None])[0]
        new = self.experts.offshoot(rows[0], task, step, factor, level)
        new.key = self.new_keys(1)
        self.experts.extend(new)
        self.claim(task[None], new.key, np.array([size]))
        return True

    def claim(self, tasks: Array, keys: Array, volumes: Array) -> None:
        """Give experts the cells around these tasks, and drop any that is left without one."""
        self.territory.claim(tasks, keys, volumes)
        landed = np.isin(self.experts.key, self.territory.key)
        if not landed.all():
            self.experts.keep(landed)
            self.pool.keep(self.experts.find(self.pool.key) >= 0)
        self.experts.reframe(*self.territory.boxes(self.experts.key))

    def learn(self, pairs: Pairs) -> None:
        """Take in the experts' finished pairs, and update each that has a generation of them."""
        experts = self.experts
        self.pool.extend(pairs)
        batch = self.pool.generations(self.generation)
        if batch is None:
            return
        tasks = batch.tasks[:, :, 0].reshape(batch.real.size, -1)
        top = self.best if self.best > self.worst else np.inf  # where all is flat, none is the top
        experts.learn(batch, self._start(tasks).reshape(batch.draws.shape), top, self.limits)
        self.pool.keep(batch.find(self.pool.key) < 0)
        self._split_the_stalled()

    def new_keys(self, n: int) -> Array:
        """Names for experts or scouts."""
        self.n_keys += n
        return np.arange(self.n_keys - n, self.n_keys)

    def _split_the_stalled(self) -> None:
        experts = self.experts
        due = np.flatnonzero(
            experts.age >= _REVIEW * (experts.mean[0].size + experts.factor[0].size)
        )
        stalled = experts.baseline[due, 0] - experts.mark[due] < _STALL * experts.scatter[due]
        divisible = experts.radius[due].max(axis=1) > _MIN_RADIUS
        old = due[stalled & divisible][: max(0, self._max_experts - len(experts))]
        if len(old):
            experts.stake[old] /= 2
            heirs = experts.take(old)
            heirs.key = self.new_keys(len(old))
            for owner, heir in zip(experts.key[old], heirs.key, strict=True):
                self.territory.split(owner, heir)
            due = np.r_[due, len(experts) + np.arange(len(old))]
            experts.extend(heirs)
            experts.reframe(*self.territory.boxes(experts.key))
        experts.age[due], experts.mark[due] = 0, experts.baseline[due, 0]
