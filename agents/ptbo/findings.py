"""What in a record would mislead a model: a mistyped result, drift, and settings never varied.

``examine`` needs only the record, so it serves any search that models one. Its checks are strict,
since a rugged fitness can look like either of the first two.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.kernel import Kernel, matern
from ptme_gym.agents.ptbo.limits import MAX_BUDGET
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.process import Process, Section
from ptme_gym.agents.ptbo.region import Region, label_columns, shift
from ptme_gym.agents.search import Domain, History
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.codes import listed

# A check takes at least so many evaluations, and so many for each dimension. It fits its models to
# at most so many, in so many steps.
_MIN_ROWS, _ROWS_EACH, _MAX_ROWS, _TUNING_STEPS = 20, 4, 192, 25
# So many rows are examined as suspects: those that beat so many neighbours by the most.
_CANDIDATES, _NEIGHBOURS = 4, 5
# A model of the others must explain this share of their variance: on a plain any hit stands out.
_EXPLAINED = 0.3
# A suspect beats that model by so many deviations, by so many times its largest other error, and by
# this share of the others' range.
_DEVIATIONS, _ERRORS, _RANGE = 6.0, 3.0, 0.3
# There is drift if knowing a row's place on record leaves at most this share of the squared error.
_DRIFT_ERROR = 0.35
# A table is sorted by its results, and not by time, if this share of its steps go the same way.
_SORTED = 0.8
# Settings were not varied along a direction if a smooth function of the task predicts them all to
# within this share of their range. It is the best of kernel regressions with these ridges.
_UNVARIED, _RIDGES = 0.12, (1e-6, 1e-4, 1e-2)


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
        tasks, solutions = problem.task_bounds, problem.solution_bounds
        messages = [
            f"The result {evaluations.fitness[row]:.6g} in row {row} of the evaluations (counting "
            f"from 0: {tasks.describe(evaluations.tasks[row])}, "
            f"{solutions.describe(evaluations.solutions[row])}) is far better than all the others "
            "lead one to expect, so the policy leaves it out. If it is mistyped, tell a new agent "
            "the corrected table. If it is right, repeat it: a second such result makes it count."
            for row in self.suspects
        ]
        if self.drift:
            messages.append(
                f"The results drift: the same task and solution give about {self.drift:.2g} more "
                "or less now than in the middle of the record, so the policy may be out of date. "
                "Make the time a task value and solve for today, or tell a new agent recent rows."
            )
        if self.unvaried:
            sides = solutions.code_sides[solutions.unit_codes[list(self.unvaried)]]
            messages.append(
                f"The evaluations never varied {listed([solutions.names[side] for side in sides])} "
                "apart from the task or from each other, so they cannot show what would be better, "
                "and the policy keeps to their rule. To improve on it, run proposals from ask()."
            )
        for message in messages:
            warnings.warn(message, stacklevel=5)


def examine(domain: Domain, history: History) -> Findings:
    """Check a record with at least one success. Call it inside ``one_thread(scipy=True)``."""
    known, rng = history(slice(MAX_BUDGET)), np.random.default_rng(domain.seed)
    data = Data.of(known, known.solutions - shift(domain, known.tasks), len(known))
    if len(data) < max(_MIN_ROWS, _ROWS_EACH * data.inputs.shape[1]) or not data.costs.any():
        return Findings()
    suspects = _suspects(data, rng)
    drift = _drift(data, np.setdiff1d(np.arange(len(data)), suspects), rng)
    # Only what a proposal could have varied counts: linear constraints tie settings too.
    region = Region.of(domain, data.tasks[:_MAX_ROWS])
    points = region.project(rng.uniform(region.low, region.high))
    moved = np.abs(TriedSpan(data).project(region.tasks, points) - points).max(axis=0)
    unvaried = (moved > _UNVARIED * (region.high - region.low).max(axis=0)) & ~label_columns(domain)
    return Findings(data.rows[suspects].tolist(), drift, np.flatnonzero(unvaried).tolist())


def _process(inputs: Array, costs: Array, dim: int, rng: np.random.Generator) -> Process:
    """A tuned process, for inputs whose first ``dim`` columns are a point."""
    kernel = Kernel.first(dim, inputs.shape[1] - dim, Parts(), rng)
    scaled = costs / (np.ptp(costs) or 1.0)
    kernel = kernel.tuned(inputs, scaled, np.zeros(len(costs)), _TUNING_STEPS, Parts())
    return Process(kernel, inputs, costs)


def _suspects(data: Data, rng: np.random.Generator) -> Array:
    """The rows that are far better than a model of the others expects, and stand alone in that."""
    from scipy.spatial import KDTree

    inputs, costs, dim = data.inputs, data.costs, data.points.shape[1]
    neighbours = KDTree(inputs).query(inputs, _NEIGHBOURS + 1)[1]
    held = np.argsort(costs - np.median(costs[neighbours], axis=1), kind="stable")[:_CANDIDATES]
    distances = squared_distances(inputs, inputs[held]).min(axis=1)
    distances[held] = np.inf
    others = np.argsort(distances, kind="stable")[: min(_MAX_ROWS, len(data) - len(held))]
    process = _process(inputs[others], costs[others], dim, rng)
    errors, section = process.left_out()[0], Section(process, data.tasks[held])
    if not (errors**2).mean() < (1 - _EXPLAINED) * costs[others].var():
        return held[:0]
    least = max(_ERRORS * np.abs(errors).max(), _RANGE * np.ptp(np.delete(costs, held)))
    least = np.maximum(least, _DEVIATIONS * np.sqrt(section.variance(data.points[held])))
    found = held[section(data.points[held]).mean - costs[held] > least]
    # Each other's nearest neighbours confirm a narrow peak.
    return found[np.isin(neighbours[found, :2], found).sum(axis=1) < 2]


def _drift(data: Data, rows: Array, rng: np.random.Generator) -> float:
    """The recent change of the objective with time, if time explains most of a model's error."""
    rises = np.sign(np.diff(data.costs[rows]))
    if max((rises >= 0).mean(), (rises <= 0).mean()) > _SORTED:
        return 0.0
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_ROWS)).astype(int)]
    inputs, costs, dim = data.inputs[rows], data.costs[rows], data.points.shape[1]
    timed = np.column_stack([inputs, data.rows[rows] / data.rows[-1]])
    without, process = (_process(columns, costs, dim, rng) for columns in (inputs, timed))
    before, after = ((one.left_out()[0] ** 2).mean() for one in (without, process))
    if not after < _DRIFT_ERROR * before:
        return 0.0
    points, tasks = np.hsplit(inputs[len(rows) // 2 :], [dim])
    then, now = (
        Section(process, np.column_stack([tasks, np.full(len(tasks), time)]))(points).mean
        for time in (0.5, 1.0)
    )
    return float(data.unit * np.sqrt(((now - then) ** 2).mean()))


class TriedSpan:
    """The points that a log has tried, where its settings followed the task or each other."""

    def __init__(self, data: Data) -> None:
        rows = np.linspace(0, len(data) - 1, min(len(data), _MAX_ROWS)).astype(int)
        self._tasks, self._mean = data.tasks[rows], data.points.mean(axis=0)
        self._scale = np.ptp(data.points, axis=0) + np.sqrt(np.finfo(float).eps)
        scaled, kernel = (data.points - self._mean) / self._scale, self._kernel(self._tasks)
        fits = []
        for ridge in _RIDGES:
            inverse = np.linalg.inv(kernel + ridge * np.eye(len(rows)))
            weights = inverse @ scaled[rows]
            fits.append((weights, weights / inverse.diagonal()[:, None]))
        self._weights, left_out = min(fits, key=lambda fit: (fit[1] ** 2).sum())
        residuals = self._residuals(data.tasks, data.points)
        residuals[rows] = left_out
        axes = np.linalg.eigh(residuals.T @ residuals)[1]
        reach = np.abs(residuals @ axes).max(axis=0)
        self._axes, self._reach = axes[:, reach < _UNVARIED], reach[reach < _UNVARIED]

    def project(self, tasks: Array, points: Array) -> Array:
        """The points, moved back along each direction that was not varied."""
        along = self._residuals(tasks, points) @ self._axes
        return points - (along - along.clip(-self._reach, self._reach)) @ self._axes.T * self._scale

    def _residuals(self, tasks: Array, points: Array) -> Array:
        return (points - self._mean) / self._scale - self._kernel(tasks) @ self._weights

    def _kernel(self, tasks: Array) -> Array:
        smooth = matern(5 * squared_distances(tasks, self._tasks))[0]
        return smooth + (tasks - 0.5) @ (self._tasks - 0.5).T
