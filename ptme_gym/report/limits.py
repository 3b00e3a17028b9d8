"""Where a policy meets each limit on an output, and where no solution seems to keep them all."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ptme_gym.core.checks import Array
from ptme_gym.harness.verification import Verification, all_limits, amount, counted
from ptme_gym.learning.agent import Agent
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.scales import Scale, Steps, side_scale
from ptme_gym.plots.style import BROKEN, POLICY, percent
from ptme_gym.report.weakest import FEW_TASKS

# A limit binds within this share of its output's usual distance from it, and of its own value. That
# distance is the median of the first evaluations, since later ones crowd at the limit.
_BINDING, _FIRST = 0.1, 200
# Without a test, the later half of the evaluations stands in for one, or so many of the latest.
_LATEST = 300
_STATES = Steps.of("", ("slack", "binds", "broken"), palette=("#BBBBBB", POLICY, BROKEN))
# A further entry of a vector gets a panel if this share of the tasks where it matters are new.
_MAX_PANELS, _NEW_SHARE = 6, 0.25
_COLUMNS = "limit", "broken on", "binds on", "worst value", "margin", "at the task", "binds within"
# The area of one run's dot, and the most that a panel has room for where a task has many runs.
_DOT, _LARGEST_DOT = 30, 600
# A task seems to have no feasible solution if none is known among its nearest evaluations. They are
# so many that a run has only this chance of such a gap if feasible ones are spread evenly. Since
# hard tasks have fewer of them, they are also at least this multiple of the root of all.
_CHANCE, _ROOTS = 0.01, 1.5
# So many tasks are examined for that, among at most so many evaluations.
_PROBES, _MAX_EVALUATIONS = 1_000, 20_000


@dataclass(frozen=True)
class Excesses:
    """Some tasks that were run, and a column for each limit: how far each task went past it."""

    tasks: Array
    excess: Array
    #: How near to each limit it binds.
    near: Array

    @classmethod
    def of(cls, points: Array, excess: Array, near: Array) -> "Excesses":
        """Without the rows that lack a reading."""
        known = np.isfinite(excess).all(axis=1)
        # Runs that all failed do not show how long a vector is.
        return cls(points[known], excess[known].reshape(known.sum(), len(near)), near)

    @property
    def broken(self) -> Array:
        return self.excess > 0

    @property
    def binds(self) -> Array:
        return ~self.broken & (self.excess >= -self.near)

    @property
    def states(self) -> Array:
        """The index of each reading's label among ``_STATES``."""
        return 2 * self.broken + self.binds


class LimitReport:
    """A problem's limits on the test tasks or, with no test, in the latest evaluations.

    Args:
        check: The policy's runs on hard tasks. No share of the test tasks includes them.
    """

    def __init__(
        self, agent: Agent, test: dict[str, Any] | None, check: Verification | None = None
    ) -> None:
        self._bounds, self._spec = agent.problem.task_bounds, agent.problem.output_spec
        self._record, self._test = agent._record, test
        self._has_tolerances = bool(agent.problem.tolerances)
        self.limits = self._spec.describe(self._record.results)
        seen = self._spec.constraints(self._record.results)
        distances = np.median(np.abs(seen[np.isfinite(seen).all(axis=1)][:_FIRST]), axis=0)
        near = _BINDING * np.minimum(distances, [abs(one.value) or np.inf for one in self.limits])
        if test is None:
            rows = np.arange(max(len(seen) // 2, len(seen) - _LATEST), len(seen))
            points, excess, fitness = self._record.tasks, seen, self._record.fitness
        else:
            rows = np.arange(len(test["tasks"]))
            points, excess, fitness = test["tasks"], test["constraints"], test["fitness"]
        rows = rows[~np.isnan(fitness[rows])]
        self._even = Excesses.of(points[rows], excess[rows], near)
        hard = (check.tasks, -check.margins) if check else (points[:0], excess[:0])
        self._hard = Excesses.of(*hard, near)
        self._states = np.vstack([self._even.states, self._hard.states])
        # By how often each limit breaks, then by how often it binds, then by how near it comes.
        highest = np.vstack([self._even.excess, self._hard.excess]).max(axis=0, initial=-np.inf)
        counts = [(self._states == state).sum(axis=0) for state in (1, 2)]
        self._order = np.lexsort(-np.array([highest, *counts])).tolist()
        self._active = [index for index in self._order if self._states[:, index].any()]

    def alarm(self) -> str:
        """What must be read before any gain, or ""."""
        if self._test is None or not (is_broken := (self._states == 2).any(axis=0)).any():
            return ""
        first = self.limits[self._order[0]]
        others = f" and {counted(is_broken.sum() - 1, 'other limit')}" * int(is_broken.sum() > 1)
        return f"The policy does not always keep {first}{others}."

    def answer(self) -> str:
        """Whether the policy keeps the limits on the test tasks."""
        even = self._even
        is_broken = even.broken.any(axis=1)
        if self._test is None:
            latest = f"Of the latest {len(even.tasks):,} evaluations, {(~is_broken).sum():,} did."
            latest *= bool(len(even.tasks))
            return f"Whether it keeps the limits was not tested. {latest}".rstrip()
        if not len(even.tasks):
            return "Whether it keeps the limits is unknown, since every test failed."
        subject = "With nominal parts, the policy" if self._has_tolerances else "The policy"
        if not is_broken.any():
            count = _n_different(even.tasks)
            which = f"all {count:,} test tasks" if count > 1 else "the one test task"
            others = " that did not fail" * (len(even.tasks) < len(self._test["tasks"]))
            return f"{subject} keeps {all_limits(len(self.limits))} on {which}{others}."
        first = max(self._order, key=lambda index: even.broken[:, index].sum())
        n_broken, total = _n_different(even.tasks[is_broken]), _n_different(self._test["tasks"])
        return (
            f"{subject} breaks a limit on {n_broken:,} of {counted(total, 'test task')} "
            f"({percent(n_broken / total)}), most often {self.limits[first]} (by up to "
            f"{amount(self._spec, self.limits[first], even.excess[:, first].max())})."
        )

    def impossible(self) -> str:
        """A notice if some tasks seem to have no feasible solution, or else ""."""
        known = np.flatnonzero(~np.isnan(self._record.fitness))
        known = known[:: 1 + len(known) // _MAX_EVALUATIONS]
        tried, feasible = self._record.tasks[known], self._record.feasible[known]
        kept, probes = self._record.tasks[self._record.feasible], tried[:_PROBES]
        if self._test is not None:
            probes = self._test["tasks"][:_PROBES]
            kept = np.vstack([kept, self._test["tasks"][self._test["feasible"]]])
        mend = "The limits may allow none there, or the search may need a larger budget."
        if not len(kept):
            return f"No feasible solution has been found for any task. {mend}"
        share = np.clip(feasible.mean(), _CHANCE, 1 - _CHANCE)
        misses = np.log(_CHANCE / len(tried)) / np.log1p(-share)
        count, box = int(max(misses, _ROOTS * np.sqrt(len(tried)))), self._bounds
        # Among many task values all evaluations are far apart, so look along the telling ones too.
        views = {tuple(tasks.telling_sides(box, tried, feasible, n)) for n in (1, 2, len(box))}
        emptiness = np.zeros(len(probes))
        for sides in views:
            columns = np.isin(box.code_sides, sides)
            tries, successes, at = (box.to_codes(one)[:, columns] for one in (tried, kept, probes))
            reach = KDTree(tries).query(at, [count])[0][:, 0]
            emptiness = np.maximum(emptiness, KDTree(successes).query(at)[0] - reach)
        if not (barren := emptiness > 0).any():
            return ""
        example = tasks.describe(box, probes[emptiness.argmax()])
        return (
            f"At least {percent(barren.mean())} of the tasks seem to have no feasible solution, "
            f"such as {example}: none of the nearest {count:,} evaluations found one. {mend}"
        )

    def tables(self) -> dict[str, list[list[str]]]:
        """Under its caption, a table of all limits for each kind of task that was run."""
        count, parts = _n_different(self._even.tasks), self._has_tolerances
        even = f"On {counted(count, 'test task')}{', with nominal parts' * parts}"
        if self._test is None:
            even = f"In the latest {counted(len(self._even.tasks), 'evaluation')}"
        hard = f"On {counted(len(self._hard.tasks), 'hard task')} with results"
        hard += ", at the worst parts" * parts
        both = {even: self._even, hard: self._hard}
        return {caption: self._table(one) for caption, one in both.items() if len(one.tasks)}

    def picture(self) -> Picture:
        """A panel for each of the limits that matter most."""
        shown, n_idle = self._shown, len(self.limits) - len(self._active)
        is_map = len(self._bounds.free) == 2
        parts = [
            "These are real runs of the policy."
            if self._test is not None
            else "The policy was not tested: these are the latest evaluations, which also explore.",
            "A limit binds where its output comes as close to it as the table says.",
            f"Limits that never bind: {n_idle:,} of {len(self.limits):,}." * bool(n_idle),
        ]
        if shown and self._test is not None and self._is_sparse:
            parts.append("Each dot is a test task, and nothing was run between the marks.")
        elif shown and not is_map:
            parts.append(
                "Lines are means along the task value that matters most, over all results."
            )
        if shown and is_map and self._has_dots and self._has_repeats:
            parts.append("A task's runs share one dot, whose colours have areas in proportion.")
        if shown and len(self._hard.tasks):
            parts.append(
                f"Squares are hard tasks{', with the worst parts' * self._has_tolerances}."
            )
        return Picture(
            [*map(self._map if is_map else self._profile, shown)], " ".join(filter(None, parts))
        )

    @property
    def _is_sparse(self) -> bool:
        return len(self._even.tasks) <= FEW_TASKS

    @property
    def _has_dots(self) -> bool:
        return self._test is None or self._is_sparse

    @property
    def _has_repeats(self) -> bool:
        return _n_different(self._even.tasks) < len(self._even.tasks)

    def _table(self, readings: Excesses) -> list[list[str]]:
        """The worst first. Of a vector's entries that never bind, the nearest stands for all."""
        ends: dict[tuple[str, bool], int] = {}
        for index in self._order:
            ends.setdefault((self.limits[index].output, self.limits[index].is_upper), index)
        rows = [[*_COLUMNS]]
        shares = readings.broken.mean(axis=0), readings.binds.mean(axis=0)
        for index in dict.fromkeys([*ends.values(), *self._shown, *self._active]):
            limit, row = self.limits[index], readings.excess[:, index].argmax()
            rows.append(
                [
                    str(limit),
                    *(percent(share[index]) for share in shares),
                    amount(self._spec, limit, self._values(readings, index)[row], 5),
                    amount(self._spec, limit, -readings.excess[row, index]),
                    tasks.describe(self._bounds, readings.tasks[row]),
                    amount(self._spec, limit, readings.near[index], 2),
                ]
            )
        return rows

    @cached_property
    def _shown(self) -> list[int]:
        """The limits to draw. Neighbouring entries of a vector would often all show the same."""
        shown, covered = [], dict.fromkeys(self._spec.limits, np.zeros(len(self._states), bool))
        for index in self._active:
            output, active = self.limits[index].output, self._states[:, index] > 0
            if (~covered[output][active]).mean() >= _NEW_SHARE:
                shown.append(index)
                covered[output] = covered[output] | active
        return shown[:_MAX_PANELS]

    def _map(self, index: int) -> Panel:
        bounds, even, hard = self._bounds, self._even, self._hard
        panel = tasks.map_panel(bounds, _STATES, str(self.limits[index]))
        if self._has_dots:
            points, owners = np.unique(even.tasks[:, bounds.free], axis=0, return_inverse=True)
            owners, states = owners.ravel(), even.states[:, index]
            area = min(_DOT, _LARGEST_DOT / np.bincount(owners).max(initial=1))
            for state in np.unique(states):  # each lies on top of the milder ones
                rows = np.unique(owners[states == state])
                counts = np.bincount(owners, states >= state)[rows]
                x, y = points[rows].T
                panel.dots(x, y, np.full(len(rows), state), s=area * counts)
        else:
            broken = tasks.mean_grid(bounds, even.tasks, even.broken[:, index])
            binds = tasks.mean_grid(bounds, even.tasks, even.binds[:, index])
            panel.cells(np.where(broken > 0, 2, binds.round()))
        x, y = hard.tasks[:, bounds.free].T
        panel.dots(x, y, hard.states[:, index], s=40, marker="s")
        return panel

    def _profile(self, index: int) -> Panel:
        bounds, even, hard, limit = self._bounds, self._even, self._hard, self.limits[index]
        points = np.vstack([even.tasks, hard.tasks])
        values = np.r_[self._values(even, index), self._values(hard, index)]
        (side,) = tasks.telling_sides(bounds, points, values, 1)
        unit = self._spec.units.get(limit.output)
        scale = Scale(f"{limit.output} ({unit})" if unit else limit.output)
        count = len(even.tasks)
        if self._is_sparse:
            panel = Panel(side_scale(bounds, side), scale, title=str(limit))
            panel.dots(points[:count, side], values[:count], color=POLICY, s=25)
        else:
            panel = tasks.profile_panel(bounds, side, even.tasks, values[:count], scale, str(limit))
        colours = np.where(hard.broken[:, index], BROKEN, POLICY).tolist()
        panel.dots(points[count:, side], values[count:], color=colours, s=30, marker="s")
        panel.level(limit.value)
        broken = self._states[:, index] == 2
        panel.crosses(points[broken, side], values[broken], BROKEN)
        return panel

    def _values(self, readings: Excesses, index: int) -> Array:
        limit = self.limits[index]
        return limit.value + (1 if limit.is_upper else -1) * readings.excess[:, index]


def _n_different(points: Array) -> int:
    """A short table of tasks is gone through again and again."""
    return len(np.unique(points, axis=0))
