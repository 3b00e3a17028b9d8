"""What in a record would mislead a model: a mistyped result, drift, and settings never varied.

``examine`` needs only the record, so it serves any search that models one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.kernel import Kernel
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.process import Process, Section
from ptme_gym.agents.ptbo.region import Region, data_of
from ptme_gym.agents.search import Domain, History
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.cells import squared_distances
from ptme_gym.spaces.codes import listed

# A check takes at least so many evaluations, and so many for each dimension. It fits its models to
# at most so many, in so many steps.
_MIN_ROWS, _ROWS_EACH, _MAX_ROWS, _TUNING_STEPS = 30, 4, 192, 25
# So many rows are held out as suspects: those that beat so many neighbours by the most. A model of
# the others must explain this share of their variance, since on a plain any hit stands out.
_HELD, _NEIGHBOURS, _EXPLAINED = 4, 5, 0.5
# A true peak lifts several rows. So at most two are suspects, and each beats the model by this many
# times any other error and its own deviation, and by this share of the others' range.
_TIMES, _RANGE = 6.0, 0.3
# There is drift if a row's place on record leaves at most this share of the squared error, and
# has moved the costs by this share of their deviation.
_DRIFT_ERROR, _MIN_DRIFT = 0.35, 0.1
# A table is sorted by its results, and not by time, if this share of its steps go the same way.
_SORTED = 0.8
# Settings were not varied along a direction if the task predicts them all to within this share of
# their range, divided by their number from three up: among many, some direction is always thin.
_UNVARIED = 0.36
# A projection goes back and forth between those directions and the box so often.
_ROUNDS = 20


@dataclass(frozen=True)
class Findings:
    """What ``examine`` has found, as JSON values."""

    #: The rows on record that are too good to be true.
    suspects: Sequence[int] = ()
    #: How much the objective has changed with time since the middle of the record, or 0.
    drift: float = 0.0
    #: The unit columns of the solution that the task, or other columns, all but determine.
    unvaried: Sequence[int] = ()

    def warn(self, problem: Problem, evaluations: Evaluations) -> None:
        """Tell the user, from an agent's ``_warn_of_policy``."""
        box = problem.solution_bounds
        names = [box.names[side] for side in box.code_sides[box.unit_codes[list(self.unvaried)]]]
        messages = [
            f"The result {evaluations.fitness[row]:.6g} in row {row} of the evaluations (from 0; "
            f"{box.describe(evaluations.solutions[row])}) is far better than the others lead one "
            "to expect, so the policy leaves it out. If it is mistyped, tell a new agent the "
            "corrected table. If it is right, repeat it: a second such result makes it count."
            for row in self.suspects
        ]
        messages += bool(self.drift) * [
            f"The results drift: the same task and solution give about {self.drift:.2g} more or "
            "less now than in the middle of the record, so the policy may be out of date. Make "
            "the time a task value and solve for today, or tell a new agent only recent rows."
        ]
        messages += bool(names) * [
            f"The evaluations never varied {listed(names)} apart from the task or from each other, "
            "so the policy keeps to their rule. To improve on it, run proposals from ask(). If "
            "the rule must hold, state it in linear_constraints."
        ]
        for message in messages:
            warnings.warn(message, stacklevel=5)


def examine(domain: Domain, history: History) -> Findings:
    """Check a record with at least one success. Call it inside ``one_thread(scipy=True)``."""
    data, rng = data_of(domain, history, len(history)), np.random.default_rng(domain.seed)
    if len(data) < max(_MIN_ROWS, _ROWS_EACH * data.inputs.shape[1]) or not data.costs.any():
        return Findings()
    suspects = _suspects(data, rng)
    drift = _drift(data, np.setdiff1d(np.arange(len(data)), suspects), rng)
    # Only what a proposal could have varied counts: linear constraints tie settings too.
    region = Region.of(domain, data.tasks[:_MAX_ROWS])
    points = region.project(rng.uniform(region.low, region.high))
    moved = np.abs(TriedSpan(data).excess(region.tasks, points)) / (region.high - region.low)
    unvaried = (moved.max(axis=0) > _UNVARIED / 3) & ~region.label_columns
    return Findings(data.rows[suspects].tolist(), drift, np.flatnonzero(unvaried).tolist())


def _process(inputs: Array, costs: Array, dim: int, rng: np.random.Generator) -> Process:
    """A tuned process, for inputs whose first ``dim`` columns are a point."""
    kernel = Kernel.first(dim, inputs.shape[1] - dim, Parts(), rng)
    scaled = costs / (np.ptp(costs) or 1.0)
    return Process(kernel.tuned(inputs, scaled, 0 * costs, _TUNING_STEPS, Parts()), inputs, costs)


def _suspects(data: Data, rng: np.random.Generator) -> Array:
    """The rows that are far better than a model of the others expects, and stand alone in that."""
    from scipy.spatial import KDTree

    inputs, costs = data.inputs, data.costs
    neighbours = KDTree(inputs).query(inputs, _NEIGHBOURS + 1)[1]
    held = np.argsort(costs - np.median(costs[neighbours], axis=1), kind="stable")[:_HELD]
    near = np.argsort(squared_distances(inputs, inputs[held]).min(axis=1), kind="stable")
    others, points = near[~np.isin(near, held)][:_MAX_ROWS], data.points[held]
    process = _process(inputs[others], costs[others], points.shape[1], rng)
    errors, section = process.left_out()[0], Section(process, data.tasks[held])
    gains = section(points).mean - costs[held]
    usual = np.sqrt(section.variance(points)).clip(max(np.abs(errors).max(), np.sort(gains)[-3]))
    found = held[gains > np.maximum(_TIMES * usual, _RANGE * np.ptp(np.delete(costs, held)))]
    confirmed = np.isin(neighbours[found, :2], found).all(axis=1)  # by its nearest neighbour
    return found[~confirmed & ((errors**2).mean() < (1 - _EXPLAINED) * costs[others].var())]


def _drift(data: Data, rows: Array, rng: np.random.Generator) -> float:
    """The recent change of the objective with time, if time explains most of a model's error."""
    rises = np.diff(data.costs[rows])
    if max((rises >= 0).mean(), (rises <= 0).mean()) > _SORTED:
        return 0.0
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_ROWS)).astype(int)]
    inputs, costs, dim = data.inputs[rows], data.costs[rows], data.points.shape[1]
    timed = np.column_stack([inputs, data.rows[rows] / data.rows[-1]])
    without, process = (_process(columns, costs, dim, rng) for columns in (inputs, timed))
    before, after = ((one.left_out()[0] ** 2).mean() for one in (without, process))
    points, tasks = np.hsplit(inputs[len(rows) // 2 :], [dim])
    then, now = (Section(process, np.c_[tasks, [t] * len(tasks)])(points).mean for t in (0.5, 1.0))
    drift = np.sqrt(((now - then) ** 2).mean())
    is_drift = after < _DRIFT_ERROR * before and drift > _MIN_DRIFT * costs.std()
    return float(data.unit * drift * is_drift)


class TriedSpan:
    """The points that a log has tried, where its settings followed the task or each other."""

    def __init__(self, data: Data) -> None:
        # The rule is a polynomial in each task value, of a degree that the rows can afford.
        self._degree = int(np.clip(len(data) // (8 * data.tasks.shape[1]), 1, 6))
        self._low, self._high = data.points.min(axis=0), data.points.max(axis=0)
        self._scale = self._high - self._low + np.sqrt(np.finfo(float).eps)
        self._tasks = data.tasks.min(axis=0), data.tasks.max(axis=0)
        features = self._features(data.tasks)
        self._weights = np.linalg.lstsq(features, data.points, rcond=1e-6)[0]
        residuals = (data.points - features @ self._weights) / self._scale
        axes = np.linalg.eigh(residuals.T @ residuals)[1]
        reach = np.abs(residuals @ axes).max(axis=0)
        thin = reach < _UNVARIED / max(3, len(axes))
        self._axes, self._reach = axes[:, thin], reach[thin]

    def excess(self, tasks: Array, points: Array) -> Array:
        """How far the points lie outside, along the directions that were not varied."""
        along = (points - self._features(tasks) @ self._weights) / self._scale @ self._axes
        return (along - along.clip(-self._reach, self._reach)) @ self._axes.T * self._scale

    def project(self, tasks: Array, points: Array) -> Array:
        """Points that lie inside."""
        for _ in range(_ROUNDS):
            points = (points - self.excess(tasks, points)).clip(self._low, self._high)
        return points

    def _features(self, tasks: Array) -> Array:
        centred = 2 * tasks.clip(*self._tasks) - 1
        return np.polynomial.legendre.legvander(centred, self._degree).reshape(len(tasks), -1)
