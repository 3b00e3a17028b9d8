"""The values of a unit cube that are labels or whole steps, and the grid that they make."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array

# A value with at most so many levels may have an effect of its own at each, as a label has.
_FEW_LEVELS = 16
# Points are the same if they agree to so many binary digits.
_DIGITS = 30
# A new solution is sought among so many random ones, or among all if they are fewer.
_DRAWN = 4_096


class Cube:
    """The solutions or the tasks, by kind of value. A Choice is one value with several columns.

    Attributes:
        values: The columns of each value.
        ordered: The columns that belong to no Choice.
        real: Those of them that have no steps.
        coarse: Those with few levels.
        fine: The others, along which a descent makes sense.
        discrete: All columns but the fine ones.
        options: The columns and the code of each label, and of each level of a coarse value.
    """

    def __init__(self, steps: Array, choices: Sequence[Array]) -> None:
        self.steps, self.choices = steps, choices
        self.ordered = np.setdiff1d(np.arange(len(steps)), np.hstack([[], *choices]))
        self.values = [*self.ordered[:, None], *choices]
        self.real = np.flatnonzero(steps == 0)
        self.coarse = self.ordered[steps[self.ordered] >= 1 / _FEW_LEVELS]
        self.fine = np.setdiff1d(self.ordered, self.coarse)
        self.discrete = np.setdiff1d(np.arange(len(steps)), self.fine)
        self.options = [(columns, code) for columns in choices for code in np.eye(len(columns))]
        for column, step in zip(self.coarse[:, None], steps[self.coarse], strict=True):
            self.options += [(column, code) for code in np.arange(step / 2, 1, step)[:, None]]

    @cached_property
    def size(self) -> float:
        """How many points it has."""
        if len(self.real):
            return np.inf
        levels = np.rint(1 / self.steps[self.ordered])
        return float(np.prod([*levels, *map(len, self.choices)]))

    @cached_property
    def points(self) -> Array:
        """All of them, if they are finite."""
        codes = [np.arange(step / 2, 1, step)[:, None] for step in self.steps[self.ordered]]
        codes += [np.eye(len(columns)) for columns in self.choices]
        rows = np.array([np.concatenate(parts) for parts in product(*codes)])
        return rows[:, np.concatenate(self.values).argsort()]

    def flags(self, points: Array) -> list[Array]:
        """One-hot columns for each Choice, and then for each value with a few levels."""
        flags = [points[:, columns] for columns in self.choices]
        for column in self.coarse:
            if (count := round(1 / self.steps[column])) > 2:
                levels = (points[:, column] * count).astype(int).clip(0, count - 1)
                flags.append(np.eye(count)[levels])
        return flags

    def steps_to_options(self, points: Array) -> Array:
        """How many steps each point lies from each option. Another label is one step away."""
        gaps = [(np.abs(points[:, at] - code) / self.steps[at]) for at, code in self.options]
        return np.column_stack([gap.max(axis=1) for gap in gaps]).round()

    def neighbours(self, points: Array) -> Array:
        """Each point, and then all with another label or with one value 1, 2, 4 ... steps away."""
        found = [points]
        for columns in self.choices:
            for code in np.eye(len(columns)):
                found.append(points.copy())
                found[-1][:, columns] = code
        for column in np.setdiff1d(self.ordered, self.real):
            step = self.steps[column]
            moves = step * 2 ** np.arange(np.log2(1 / step))
            for move in (*moves, *-moves):
                found.append(points.copy())
                found[-1][:, column] = (points[:, column] + move).clip(step / 2, 1 - step / 2)
        return np.stack(found, axis=1)


def keys(*parts: Array) -> Array:
    """A number for each row of some unit columns, which is the same for equal rows."""
    digits = np.rint(np.ldexp(np.hstack(parts), _DIGITS)).astype(np.uint64)
    mixing = np.random.default_rng(0).integers(2**63, size=digits.shape[1], dtype=np.uint64)
    # Without the remainder a flag, which has one binary digit, would fill few digits of its key.
    return (digits % np.uint64(2**_DIGITS - 1) + digits) @ mixing


def untried(
    domain: Domain, tasks: Array, solutions: Array, avoided: Array, rng: np.random.Generator
) -> Array:
    """Legal solutions, in which each repeat has given way to a random new one, if one is left."""
    cube, solutions = Cube(domain.steps, domain.choices), domain.snap(tasks, solutions)
    seen, full = set(avoided.tolist()), set()
    for task, solution in zip(tasks[:, None], solutions[:, None], strict=True):
        if keys(task, solution).item() in seen and task.tobytes() not in full:
            if cube.size <= _DRAWN:
                others = rng.permutation(cube.points)
            else:
                others = rng.random((_DRAWN, len(cube.steps)))
            same = task.repeat(len(others), axis=0)
            others = domain.snap(same, others)
            if new := [at for at, key in enumerate(keys(same, others).tolist()) if key not in seen]:
                solution[:] = others[new[0]]
            else:
                full.add(task.tobytes())
        seen.update(keys(task, solution).tolist())
    return solutions
