"""Lookup tables as policies: solutions at some tasks, the *nodes*, and interpolation between them.

A table has one or more *layers*, such as one for each label of a Choice in the solution. Each has a
solution and a score at every node. A task gets the layer whose interpolated score is highest, so
that neither labels nor the real values that go with them are ever blended. Nodes with different
labels of a Choice in the task are never blended either. Everything is in unit cubes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import in_parts, look_up, one_hot, rank
from ptme_gym.policy import wiring
from ptme_gym.policy.network import Network

INTERPOLATIONS = ("linear", "nearest")

# A task midway between two nodes takes the lower. Whole tasks often lie there, so the border is
# moved by more than the rounding of float32.
_LEAN = 1e-6
# Nodes that spread less than this in a direction, as logged shares that add up to 100 do, show
# only their rounding there, and no slope.
_LEAST_SPREAD = 1e-3
# About the most weights in a layer of a grid's perceptron: 16 MB. A larger grid is distilled.
_MOST_WEIGHTS = 4_000_000
# The examples and training steps for distilling a table.
_EXAMPLES, _STEPS = 8_192, 1_500


@dataclass(frozen=True)
class Grid:
    """A table with a node at each combination of its axes' values.

    Attributes:
        axes: One for each side of the task that is not fixed: its ascending nodes, or for a Choice
            the number of its labels, which go in the order of its columns.
        values: The solutions, of shape (layers, *axis lengths, solution_dim).
        scores: Of shape (layers, *axis lengths). Higher is better.
        interpolation: "linear" along each axis, or the "nearest" node. Neither extrapolates.
    """

    kind: ClassVar[str] = "grid"

    axes: list[Array | int]
    values: Array
    scores: Array
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        lengths = [axis if isinstance(axis, int) else len(axis) for axis in self.axes]
        _check(self, lengths)

    def __call__(self, tasks: Array) -> Array:
        n_corners = 2 ** sum(self._blends(axis) for axis in self.axes)
        return in_parts(self._solve, tasks, n_corners * (self.values.shape[-1] + len(self.scores)))

    def network(self) -> Network:
        n_layers, *lengths = self.scores.shape
        n_parities = 2 ** sum(self._blends(axis) for axis in self.axes)
        width = (sum(lengths) + n_parities * wiring.PRODUCT_WIDTH) * n_layers
        if width * max(width, self.scores.size) > _MOST_WEIGHTS:
            rng = np.random.default_rng(0)
            columns = [
                np.eye(axis)[rng.integers(axis, size=_EXAMPLES)]
                if isinstance(axis, int)
                else rng.random((_EXAMPLES, 1))
                for axis in self.axes
            ]
            return _distilled(self, np.hstack(columns))
        weights, biases = self._node_weights()

        def table(entries: Array) -> Network:
            return Network([*weights, entries], [*biases, np.zeros(entries.shape[1])], "relu")

        layers = self.values.reshape(n_layers, -1, self.values.shape[-1])
        return wiring.switch(table(self._margins), [table(one) for one in layers])

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def _blends(self, axis: Array | int) -> bool:
        return self.interpolation == "linear" and not isinstance(axis, int) and len(axis) > 1

    def _columns(self) -> Iterator[tuple[Any, slice]]:
        """Each axis, and its columns of the unit task."""
        start = 0
        for axis in self.axes:
            end = start + (axis if isinstance(axis, int) else 1)
            yield axis, slice(start, end)
            start = end

    def _solve(self, tasks: Array) -> Array:
        corners = 0.0 * tasks[:, :1]  # the indices of the nodes around each task
        weights = corners + 1.0
        for (axis, columns), length in zip(self._columns(), self.scores.shape[1:], strict=True):
            along = tasks[:, columns]
            if isinstance(axis, int):
                corners = corners * length + along.argmax(axis=1)[:, None]
            elif not self._blends(axis):
                corners = corners * length + rank(borders_between(axis), along)
            else:
                cell = rank(axis[1:-1], along)
                share = ((along - look_up(axis, cell)) / look_up(np.diff(axis), cell)).clip(0, 1)
                corners = corners * length + cell
                corners = np.concatenate([corners, corners + 1], axis=1)
                weights = np.concatenate([weights * (1 - share), weights * share], axis=1)

        def blend(table: Array, rows: Array) -> Array:
            return (look_up(table, rows) * weights[..., None]).sum(axis=1)

        if len(self.scores) > 1:
            layer = blend(self._margins, corners).argmax(axis=1)
            corners = corners + layer[:, None] * self.scores[0].size
        return blend(self.values.reshape(self.scores.size, -1), corners).clip(0.0, 1.0)

    @cached_property
    def _margins(self) -> Array:
        return _margins(self.scores)

    def _node_weights(self) -> tuple[list[Array], list[Array]]:
        """The hidden ReLU layers of which the last has a unit for each node: that node's weight.

        The weight is the product of the node's *hats*, its weights along each axis. The hats of an
        axis's even nodes add up to a zigzag, and so do those of the odd nodes. So the few products
        of zigzags are all the weights there are. A node takes its one unless a hat of its is 0.
        """
        lengths = self.scores.shape[1:]
        network = wiring.beside(*(self._hats(axis, columns) for axis, columns in self._columns()))
        starts, n_hats = np.cumsum([0, *lengths]), sum(lengths)
        indices = np.indices(lengths).reshape(len(lengths), -1)
        blended = [at for at, axis in enumerate(self.axes) if self._blends(axis)]

        def zigzag(at: int, parity: int, width: int) -> Array:
            return 1.0 * np.isin(np.arange(width), range(starts[at] + parity, starts[at + 1], 2))

        # The products of zigzags follow the hats, and start as the one empty product.
        grown = np.eye(n_hats, n_hats + 1)
        network = wiring.chain(network, wiring.affine(grown, 1 - grown.sum(axis=0), "relu"))
        parities = np.zeros(indices.shape[1], int)
        for at in blended:
            same = np.eye(len(network.biases[-1]))
            zigzags = [zigzag(at, parity, len(same)) for parity in range(2)]
            if at == blended[0]:
                products = [wiring.affine(np.column_stack(zigzags), 0.0, "relu")]
            else:
                products = [wiring.product(*pair) for pair in product(same[n_hats:], zigzags)]
            hats = wiring.affine(same[:, :n_hats], 0.0, "relu")
            network = wiring.chain(network, wiring.beside(hats, *products))
            parities = 2 * parities + indices[at] % 2

        width = len(network.biases[-1])
        weight = 1.0 * one_hot(n_hats + parities, width)
        for at, index in enumerate(indices):
            weight += one_hot(starts[at] + index, width)
            if at in blended:
                weight -= np.array([zigzag(at, 0, width), zigzag(at, 1, width)])[index % 2]
        network = wiring.chain(
            network, wiring.affine(weight.T, len(blended) - len(lengths), "relu")
        )
        return network.weights, network.biases

    def _hats(self, axis: Array | int, columns: slice) -> Network:
        """From the unit task to the weight of each node of one axis."""
        inputs = np.eye(list(self._columns())[-1][1].stop)[:, columns]
        if isinstance(axis, int):
            return wiring.largest(wiring.affine(inputs, 0.0, "relu"))
        if len(axis) == 1:
            return wiring.affine(0.0 * inputs, 1.0, "relu")
        # Each gap between nodes has a ramp or a step from 0 to 1. A hat is the difference of two.
        gaps = np.diff(axis)
        if self._blends(axis):
            ramps = wiring.ramp(inputs / gaps, -axis[:-1] / gaps)
        else:
            ramps = wiring.positive(inputs * np.ones(len(gaps)), -borders_between(axis), "relu")
        differences = np.diff(np.eye(len(axis)), axis=0)
        return wiring.chain(ramps, wiring.affine(differences, np.eye(len(axis))[0], "relu"))


@dataclass(frozen=True)
class Scattered:
    """A table whose nodes lie anywhere. It suits up to a few thousand of them.

    Attributes:
        nodes: The unit tasks, of shape (nodes, task_dim).
        values: The solutions, of shape (layers, nodes, solution_dim).
        scores: Of shape (layers, nodes). Higher is better.
        interpolation: The "nearest" node, or "linear": a plane plus a weighted sum of the distances
            to the nodes, fitted to pass through them all (a linear radial basis function).
        choices: The columns of each Choice in the task.
    """

    kind: ClassVar[str] = "scattered"

    nodes: Array
    values: Array
    scores: Array
    interpolation: str = "linear"
    choices: Sequence[Array] = ()

    def __post_init__(self) -> None:
        _check(self, [len(self.nodes)])

    def __call__(self, tasks: Array) -> Array:
        return in_parts(self._solve, tasks, self.nodes.size)

    def network(self) -> Network:
        # Train on the nodes, and on tasks that lie between two nodes with the same labels.
        rng, groups = np.random.default_rng(0), self._groups[1]
        first = rng.integers(len(self.nodes), size=_EXAMPLES)
        members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        second = [rng.choice(members[group]) for group in groups[first]]
        shares = rng.uniform(-0.25, 0.5, (_EXAMPLES, 1))
        tasks = self.nodes[first] + shares * (self.nodes[second] - self.nodes[first])
        return _distilled(self, np.vstack([self.nodes, tasks.clip(0.0, 1.0)]))

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def _solve(self, tasks: Array) -> Array:
        labels, groups = self._groups
        group = (tasks @ labels.T).argmax(axis=1)  # with the same labels, or the most of them
        offsets = (tasks[:, None] - self.nodes) * self._is_real
        distances = np.sqrt((offsets * offsets).sum(axis=2))
        in_group = group[:, None] == groups
        if self.interpolation == "nearest":
            best = self.values[self.scores.argmax(axis=0), np.arange(len(self.nodes))]
            return look_up(best, np.where(in_group, distances, np.inf).argmin(axis=1)).clip(
                0.0, 1.0
            )
        weights, slopes, levels = self._fitted
        planes = (look_up(slopes, group) * tasks[..., None]).sum(axis=1) + look_up(levels, group)
        found = (distances * in_group) @ weights + planes
        n_layers, _, width = self.values.shape
        layer, solutions = found[:, :n_layers].argmax(axis=1)[:, None], found[:, -width:]
        for index in range(n_layers - 1):
            start = n_layers + index * width
            solutions = np.where(layer == index, found[:, start : start + width], solutions)
        return solutions.clip(0.0, 1.0)

    @cached_property
    def _is_real(self) -> Array:
        labelled = [column for columns in self.choices for column in columns]
        return 1.0 - np.isin(np.arange(self.nodes.shape[1]), labelled)

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """The combinations of labels that the nodes have, and each node's index among them."""
        labels, groups = np.unique(self.nodes * (1 - self._is_real), axis=0, return_inverse=True)
        return labels, groups.ravel()

    @cached_property
    def _fitted(self) -> tuple[Array, Array, Array]:
        """Each node's weights and each group's plane, for the scores and then each layer."""
        targets = np.hstack([_margins(self.scores), *self.values])
        weights, slopes, levels = np.zeros(targets.shape), [], []
        for group in range(len(self._groups[0])):
            rows = np.flatnonzero(self._groups[1] == group)
            rows = rows[np.unique(self.nodes[rows], axis=0, return_index=True)[1]]
            centre = self.nodes[rows].mean(axis=0)
            nodes = self.nodes[rows] - centre
            # The plane is level in the directions in which the nodes do not spread.
            _, spreads, directions = np.linalg.svd(nodes, full_matrices=False)
            directions = directions[spreads > _LEAST_SPREAD * math.sqrt(len(rows))]
            plane = np.column_stack([nodes @ directions.T, np.ones(len(rows))])
            distances = np.array([np.linalg.norm(nodes - node, axis=1) for node in nodes])
            system = np.block([[distances, plane], [plane.T, np.zeros((plane.shape[1],) * 2)]])
            solved = np.linalg.solve(system, np.pad(targets[rows], [(0, plane.shape[1]), (0, 0)]))
            weights[rows] = solved[: len(rows)]
            slopes.append(directions.T @ solved[len(rows) : -1])
            levels.append(solved[-1] - centre @ slopes[-1])
        return weights, np.array(slopes), np.array(levels)


def _check(table: Grid | Scattered, lengths: list[int]) -> None:
    shape = (len(table.scores), *lengths)
    if table.scores.shape != shape or table.values.shape[:-1] != shape:
        raise ValueError(f"a table needs a solution and a score at each of {shape} places")
    if table.interpolation not in INTERPOLATIONS:
        raise ValueError(f"a table cannot be interpolated by {table.interpolation!r}")


def borders_between(axis: Array) -> Array:
    """Where the nearest of some ascending nodes changes."""
    return (axis[1:] + axis[:-1]) / 2 + _LEAN


def _margins(scores: Array) -> Array:
    """How far each layer is behind the best, with a row for each node, scaled to suit float32."""
    margins = (scores - scores.max(axis=0)).reshape(len(scores), -1).T
    behind = -margins[margins < 0]
    return margins / np.median(behind) if len(behind) else margins


def _distilled(table: Grid | Scattered, tasks: Array) -> Network:
    from ptme_gym.policy.fitting import fit_policy

    return fit_policy(tasks, table(tasks), steps=_STEPS, robust=True)
