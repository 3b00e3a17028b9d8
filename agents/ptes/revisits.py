"""Return to the tasks that ranks would neglect: a rare success, or a few that were left behind."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes.items import Items
from ptme_gym.agents.ptes.pairs import Pairs, twice
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.ptes.ranks import breakthroughs
from ptme_gym.core.checks import Array

# A breakthrough counts if it weighs this many times as much as an ordinary pair.
_CLEAR = 9.0
# A straggler is this many times further below the median pair than the best is above it, and its
# two results differ this many times more than usual, which those of a merely hard task do not.
_BEHIND = 10.0
# Each of the two earns so many visits,
_VISITS = 5
# which lie about this share of each side away: near enough to succeed, and new enough to teach.
_REACH = 0.05
# They take at most this share of the experts' pairs, which leaves the rest to cover all tasks.
_SHARE = 0.5
# Only the latest so many wait, since the search moves on.
_MAX_WAITING = 256


@dataclass
class _Tasks(Items):
    """``key`` is the fitness of the pair that was tried on each, (n, 2)."""

    task: Array


def stragglers(fitness: Array) -> Array:
    """Which of these pairs, (n, 2), lie far below the others and could still gain much.

    Steps shrink to suit most tasks, and then no longer carry the mean to the few that are far off.
    """
    better, gaps = np.maximum(*fitness.T), np.abs(fitness[:, 0] - fitness[:, 1])
    middle = len(fitness) // 2
    median, usual = np.partition(better, middle)[middle], np.partition(gaps, middle)[middle]
    headroom = better.max() - median
    return (headroom > 0) & (median - better > _BEHIND * headroom) & (gaps > _BEHIND * usual)


class Revisits:
    """The tasks that are owed more pairs."""

    def __init__(self, task_dim: int, generation: int, parts: Parts) -> None:
        self._generation, self._parts = generation, parts
        #: The pairs that are still too few to compare, and the visits that are owed.
        self.unjudged = _Tasks(np.zeros((0, 2)), np.zeros((0, task_dim)))
        self.visits = _Tasks(np.zeros((0, 2)), np.zeros((0, task_dim)))

    def learn(self, pairs: Pairs) -> None:
        """Take in the experts' finished pairs, which are all compared together."""
        known = np.logical_and(*np.isfinite(pairs.fitness).T)
        seen = self.unjudged
        seen.extend(_Tasks(pairs.fitness[known], pairs.tasks[known, 0]))
        if len(seen) < self._generation:
            return
        clear = breakthroughs(seen.key[None], np.ones((1, len(seen)), bool))[0] > _CLEAR
        owed = (clear & self._parts.revisits) | (stragglers(seen.key) & self._parts.stragglers)
        if len(rows := np.flatnonzero(owed)):
            self.visits.extend(seen.take(np.tile(rows, _VISITS)))
            self.visits.keep(np.arange(len(self.visits))[-_MAX_WAITING:])
        seen.keep(np.zeros(0, int))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """The tasks of those of the next ``n`` pairs that are visits."""
        if not len(self.visits):
            return twice(self.visits.task)
        count = min(rng.binomial(n, _SHARE), len(self.visits))
        order = rng.permutation(len(self.visits))
        tasks = rng.normal(self.visits.task[order[:count]], _REACH)
        self.visits.keep(np.sort(order[count:]))
        return twice(np.abs(1 - np.abs(1 - tasks)))  # reflected at the cube's faces
