"""Where a policy meets each limit on an output, and where no solution seems to keep them all."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ptme_gym.core.checks import Array
from ptme_gym.learning.agent import Agent
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.scales import Scale, Steps
from ptme_gym.plots.style import BROKEN, POLICY, percent, plain_number

# A limit binds within this share of its output's range, which is taken between two percentiles of
# the first evaluations, since later ones crowd at the limit.
_BINDING, _PERCENTILES, _FIRST = 0.02, (5, 95), 200
# Without a test, the later half of the evaluations stands in for one, or so many of the latest.
_LATEST = 300
_STATES = Steps.of("", ("slack", "binds", "broken"), palette=("#CCCCCC", POLICY, BROKEN))
# A further entry of a vector gets a panel if this share of the tasks where it matters are new.
_MAX_PANELS, _NEW_SHARE = 6, 0.25
# A task seems to have no feasible solution if none is known among its nearest evaluations. They are
# so many that a run has only this chance of such a gap if feasible ones are spread evenly. Since
# hard tasks have fewer of them, they are also at least this multiple of the root of all.
_CHANCE, _ROOTS = 0.01, 1.5
# So many tasks are examined for that, among at most so many evaluations.
_PROBES, _MAX_EVALUATIONS = 1_000, 20_000


class Limits:
    """A problem's limits on the test tasks or, with no test, in the latest evaluations."""

    def __init__(self, agent: Agent, test: dict[str, Any] | None) -> None:
        self._bounds, self._spec = agent.problem.task_bounds, agent.problem.output_spec
        self._record, self._test = agent._record, test
        self.limits = self._spec.describe(self._record.results)
        seen = self._spec.constraints(self._record.results)
        if test is None:
            rows = slice(max(len(seen) // 2, len(seen) - _LATEST), None)
            self._tasks, excess = self._record.tasks[rows], seen[rows]
            known = ~np.isnan(self._record.fitness[rows])
        else:
            self._tasks, excess = test["tasks"], test["constraints"]
            known = ~np.isnan(test["fitness"])
        self._tasks = self._tasks[known]
        # Tests that all failed do not show how long a vector is.
        self._excess = excess[known].reshape(len(self._tasks), len(self.limits))
        first = seen[np.isfinite(seen).all(axis=1)][:_FIRST]
        near = _BINDING * np.ptp(np.percentile(first, _PERCENTILES, axis=0), axis=0)
        self._broken = self._excess > 0
        self._binds = ~self._broken & (self._excess >= -near)
        # The limits that ever bind or break, by how often they break and then bind.
        order = np.lexsort((-self._binds.sum(axis=0), -self._broken.sum(axis=0)))
        self._active = order[(self._broken | self._binds).any(axis=0)[order]].tolist()

    def answer(self) -> str:
        """Whether the policy keeps the limits."""
        count, n_broken = len(self._tasks), int(self._broken.any(axis=1).sum())
        if self._test is None:
            latest = f"Of the latest {count:,} evaluations, {count - n_broken:,} did." * bool(count)
            return f"Whether it keeps the limits was not tested. {latest}".rstrip()
        if not count:
            return "Whether it keeps the limits is unknown, since every test failed."
        if not n_broken:
            n_limits = len(self.limits)
            which = {1: "the limit", 2: "both limits"}.get(n_limits, f"all {n_limits:,} limits")
            others = " that did not fail" * (count < len(self._test["tasks"]))
            return f"The policy keeps {which} on all {count:,} test tasks{others}."
        first, total = self._active[0], len(self._test["tasks"])
        return (
            f"The policy breaks a limit on {n_broken:,} of {total:,} test tasks "
            f"({percent(n_broken / total)}), most often {self.limits[first]} (by up to "
            f"{self._amount(first, self._excess[:, first].max(), 3)})."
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

    def table(self) -> list[list[str]]:
        """A row for each limit that binds or breaks, the worst first, or no rows."""
        rows = [["limit", "broken on", "binds on", "worst value", "at the task"]]
        for index in dict.fromkeys([*self._shown, *self._active]):
            row = self._excess[:, index].argmax()
            shares = (percent(one[:, index].mean()) for one in (self._broken, self._binds))
            worst = self._amount(index, self._values(index)[row], 5)
            where = tasks.describe(self._bounds, self._tasks[row])
            rows.append([str(self.limits[index]), *shares, worst, where])
        return rows if self._active else []

    def picture(self) -> Picture:
        """A panel for each of the limits that matter most."""
        shown, n_idle = self._shown, len(self.limits) - len(self._active)
        parts = [
            "These are the policy's results on the test tasks."
            if self._test is not None
            else "The policy was not tested: these are the latest evaluations, which also explore.",
            f"A limit binds where its output is within {_BINDING:.0%} of its range from it.",
            "Lines are means along the task value that matters most, and bands hold all results."
            * (len(self._bounds.free) != 2 and bool(shown)),
            f"Limits that never bind: {n_idle:,} of {len(self.limits):,}." * bool(n_idle),
        ]
        return Picture([*map(self._panel, shown)], " ".join(filter(None, parts)))

    @cached_property
    def _shown(self) -> list[int]:
        """The limits to draw. Neighbouring entries of a vector would often all show the same."""
        shown, covered = [], dict.fromkeys(self._spec.limits, np.zeros(len(self._tasks), bool))
        for index in self._active:
            output, active = self.limits[index].output, (self._broken | self._binds)[:, index]
            if (~covered[output][active]).mean() >= _NEW_SHARE:
                shown.append(index)
                covered[output] = covered[output] | active
        return shown[:_MAX_PANELS]

    def _panel(self, index: int) -> Panel:
        bounds, points, limit = self._bounds, self._tasks, self.limits[index]
        broken, values = self._broken[:, index], self._values(index)
        if len(bounds.free) == 2:
            panel = tasks.map_panel(bounds, _STATES, str(limit))
            binds = self._binds[:, index]
            if self._test is None:
                x, y = points[:, bounds.free].T
                panel.dots(x, y, 2 * broken + binds, s=25)
            else:
                grids = [tasks.mean_grid(bounds, points, one) for one in (broken, binds)]
                panel.cells(np.where(grids[0] > 0, 2, grids[1].round()))
            return panel
        (side,) = tasks.telling_sides(bounds, points, values, 1)
        unit = self._spec.units.get(limit.output)
        label = f"{limit.output} ({unit})" if unit else limit.output
        panel = tasks.profile_panel(bounds, side, points, values, Scale(label), str(limit))
        panel.level(limit.value)
        panel.crosses(points[broken, side], values[broken], BROKEN)
        return panel

    def _values(self, index: int) -> Array:
        limit = self.limits[index]
        return limit.value + (1 if limit.is_upper else -1) * self._excess[:, index]

    def _amount(self, index: int, value: float, digits: int) -> str:
        unit = self._spec.units.get(self.limits[index].output, "")
        return f"{plain_number(value, digits)} {unit}".rstrip()
