"""Which expert answers for which tasks: k-d trees whose leaves each have an owner."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.items import Items
from ptme_gym.core.checks import Array

# A cell is divided only by a cut within this share of its side from its middle: no slivers.
_OFF_CENTRE = 0.3
# A walk down the tree takes this many steps between two looks at whether it is over.
_STRIDE = 3


@dataclass
class Territory(Items):
    """The nodes of a k-d tree for each mode. ``key`` is a leaf's owner, and -1 elsewhere.

    A walk begins at the node of its mode's number. A task goes on to node ``child``, or
    ``child + 1`` if its coordinate ``axis`` is ``cut`` or more. A leaf is its own child and has an
    infinite cut, so a walk stays there.
    """

    low: Array
    high: Array
    axis: Array
    cut: Array
    child: Array

    @classmethod
    def whole(cls, task_dim: int, n_modes: int = 1) -> Self:
        """One cell for each mode, owned by the expert of its number."""
        low = np.zeros((n_modes, task_dim))
        return cls._leaves(np.arange(n_modes), low, low + 1, start=0)

    @classmethod
    def _leaves(cls, owners: Array, low: Array, high: Array, start: int) -> Self:
        n = len(owners)
        axis = np.zeros(n, dtype=np.int64)
        return cls(owners, low, high, axis, np.full(n, np.inf), start + np.arange(n))

    def owners(self, tasks: Array, modes: Array | int = 0) -> Array:
        """The key of the expert that owns each task."""
        nodes: Array = np.full(len(tasks), modes)
        flat, starts = tasks.ravel(), np.arange(len(tasks)) * tasks.shape[1]
        while (self.key[nodes] < 0).any():
            for _ in range(_STRIDE):
                nodes = self.child[nodes] + (flat[starts + self.axis[nodes]] >= self.cut[nodes])
        return self.key[nodes]

    def boxes(self, owners: Array) -> tuple[Array, Array]:
        """The middle and half sides of the box around each owner's cells. Give all, in order."""
        leaves = np.flatnonzero(self.key >= 0)
        leaves = leaves[np.argsort(self.key[leaves], kind="stable")]
        first = np.searchsorted(self.key[leaves], owners)
        low = np.minimum.reduceat(self.low[leaves], first)
        high = np.maximum.reduceat(self.high[leaves], first)
        return (low + high) / 2, (high - low) / 2

    def claim(self, tasks: Array, owners: Array, volumes: Array, modes: Array | int = 0) -> None:
        """Give each owner the largest cell around its task that has at most its volume."""
        nodes: Array = np.full(len(tasks), modes)
        while len(large := np.flatnonzero((self.high[nodes] - self.low[nodes]).prod(1) > volumes)):
            at = nodes[large]
            if len(leaves := np.unique(at[self.key[at] >= 0])):
                axes = (self.high[leaves] - self.low[leaves]).argmax(axis=1)
                self._divide(leaves, axes, (self.low[leaves, axes] + self.high[leaves, axes]) / 2)
            nodes[large] = self.child[at] + (tasks[large, self.axis[at]] >= self.cut[at])
        while len(nodes):
            inner = self.key[nodes] < 0
            self.key[nodes[~inner]] = owners[~inner]
            children = self.child[nodes[inner]]
            nodes, owners = np.concatenate([children, children + 1]), np.tile(owners[inner], 2)

    def split(self, owner: int, heir: int) -> None:
        """Give ``heir`` the upper half of an owner's tasks, along the axis they spread most."""
        cells = np.flatnonzero(self.key == owner)
        sides = self.high[cells] - self.low[cells]
        middles = self.low[cells] + sides / 2
        share = sides.prod(axis=1) / sides.prod(axis=1).sum()
        centre = share @ middles
        extent = np.sqrt(share @ ((middles - centre) ** 2 + sides**2 / 12))
        axis = int(np.argmax(extent))
        crossed = cells[np.abs(middles[:, axis] - centre[axis]) < _OFF_CENTRE * sides[:, axis]]
        self._divide(crossed, np.full(len(crossed), axis), np.full(len(crossed), centre[axis]))
        upper = self.low[:, axis] + self.high[:, axis] > 2 * centre[axis]
        self.key[(self.key == owner) & upper] = heir

    def _divide(self, cells: Array, axes: Array, cuts: Array) -> None:
        pairs = 2 * np.arange(len(cells))
        twice = np.repeat(cells, 2)
        halves = self._leaves(self.key[twice], self.low[twice], self.high[twice], len(self))
        halves.high[pairs, axes] = halves.low[pairs + 1, axes] = cuts
        self.key[cells], self.axis[cells], self.cut[cells] = -1, axes, cuts
        self.child[cells] = len(self) + pairs
        self.extend(halves)
