"""Models of the cost and of every limit, on one patch of the task space."""

from dataclasses import dataclass, replace

import numpy as np

from ptme_gym.agents.auto import warps
from ptme_gym.agents.auto.cliffs import Sides, find_sides
from ptme_gym.agents.auto.data import Data
from ptme_gym.agents.auto.failures import stand_ins
from ptme_gym.agents.auto.frame import Frame
from ptme_gym.agents.auto.kernel import FLAT, TREND, Kernel, detrended, freedom
from ptme_gym.agents.auto.parts import Parts
from ptme_gym.agents.auto.process import Process
from ptme_gym.agents.auto.sqp import Expansion
from ptme_gym.core.checks import Array

# One kernel is fitted to the cost, and one to each of so many limits that bind most often. Every
# output uses the one that suits it best, so further limits cost little.
_LIMIT_KERNELS = 3
# The last two kernels are those of the search for a cliff, and of failures.
_CLIFF, _FAILURE = -2, -1
# Failure's deviation counts at most so many times. Sides tell far less than values do, so the
# limits' margin would give away too much.
_FAILURE_CAUTION = 1.5
# On a logarithmic scale a small overshoot is a wild value. So there a forecast keeps within this
# multiple of the furthest value seen.
_FURTHEST = 2.0
# The inflation remembers about so many rows. One row's error counts as so many deviations at most.
_MEMORY, _LARGEST_ERROR = 100, 6.0


@dataclass(frozen=True)
class Tuning:
    """What all patches share, with a row for each kernel.

    Attributes:
        inflation: How many times larger the errors on new evaluations were than the leave-one-out
            errors suggested. Kernels are fitted to the old ones, and a search seeks out errors.
        stretch: One matrix for the kernels of all outputs.
    """

    kernels: Array
    inflation: Array
    stretch: Array

    @classmethod
    def first(cls, dim: int) -> "Tuning":
        count = _LIMIT_KERNELS + 3
        return cls(np.tile(Kernel.first(dim).parameters, (count, 1)), np.ones(count), np.eye(dim))


class Patch:
    """Gaussian processes of some outputs, in units in which each has a slope of about 1.

    Args:
        data: Successful rows.
        tried: Rows that may have failed too. If any did, failure is modelled as a last limit.
    """

    def __init__(self, tuning: Tuning, data: Data, tried: Data, parts: Parts) -> None:
        self._tuning, self._parts, self._frame = tuning, parts, Frame(data, parts)
        self.ridge, self._points, self._dim = self._frame.ridge, self._frame.points, self._frame.dim
        self._successes, self._has_failures = data, bool(tried.failed.any())
        self.sides: Sides | None = None
        if parts.cliffs:
            data, tried = self._without_cliff(data, tried)
        self.data = data
        points, outputs = self._points(data.tasks, data.solutions), data.outputs
        self._zero = np.append(np.median(outputs[:, 0]), np.zeros(outputs.shape[1] - 1))
        self._units = np.abs(outputs - self._zero).max(axis=0) + np.finfo(float).tiny
        outputs = (outputs - self._zero) / self._units

        self._leaders = [0, *self._often_binding(points, outputs)]
        processes = [
            self._frame.process(self._kernel(slot), points) for slot in range(len(self._leaders))
        ]
        self._slots, self._bends = self._likeliest(processes, outputs)
        warped = warps.warp(outputs, self._bends)
        self._scales = self._slope_sizes(points, warped)
        self._values = warped / self._scales
        self._groups: list[tuple[Process, Array]] = []
        for slot in np.unique(self._slots):
            columns = np.flatnonzero(self._slots == slot)
            processes[slot].learn(self._values[:, columns], tuning.inflation.clip(1.0)[slot].item())
            self._groups.append((processes[slot], columns))
        cost = self._group_of(0)[0]
        #: The deviation of the cost between evaluations of one solution.
        self.cost_noise = float(np.sqrt(cost.kernel.noise) * cost.sizes[0])
        for process, columns in self._groups if parts.steepening else []:
            self._scales[columns] /= process.steepen()

        #: How many outputs it predicts.
        self.width = outputs.shape[1]
        self.can_fail = bool(tried.failed.any())
        if self.can_fail:
            self._groups.append((self._failure_process(tried), np.array([self.width])))
            self.width += 1

    def caution(self, cost: float, limits: float) -> Array:
        """How many deviations to add to each output."""
        each = np.append(cost, np.full(self.width - 1, limits))
        if self.can_fail:
            each[-1] = np.clip(limits, 0.0, _FAILURE_CAUTION)
        return each

    def predict(self, tasks: Array, solutions: Array, caution: Array | None = None) -> Array:
        """Each output's mean, plus ``caution`` deviations."""
        points, values = self._points(tasks, solutions), np.empty((len(tasks), self.width))
        for process, columns in self._groups:
            values[:, columns] = process.mean(points)
            if caution is not None:
                values[:, columns] += caution[columns] * process.deviation(points)
        return values

    def forecast(self, tasks: Array, solutions: Array) -> tuple[Array, Array, Array]:
        """One evaluation's outputs: medians, deviations, and each one's chance to be at most 0.

        If it can fail, the chances have a last column, for success.
        """
        from scipy.special import ndtr

        points, means = self._points(tasks, solutions), self.predict(tasks, solutions)
        spreads = np.empty_like(means)
        for process, columns in self._groups:
            spreads[:, columns] = process.deviation(points, noisy=True)
        count = len(self._scales)
        with np.errstate(over="ignore"):
            # An output that lies exactly on its limit keeps it, but for rounding.
            chances = ndtr((FLAT - means) / (spreads + np.finfo(float).tiny))
        chances = chances[:, : count + self._has_failures]  # a fall off a cliff is no failure
        low, middle, high = (
            warps.unwarp((means + step * spreads)[:, :count] * self._scales, self._bends)
            for step in (-2, 0, 2)
        )
        deviations = np.maximum(high - middle, middle - low) / 2
        middle = np.where(self._bends == 0, middle, middle.clip(-_FURTHEST, _FURTHEST))
        return self._zero + self._units * middle, self._units * deviations, chances

    def slope_covariances(self, tasks: Array, solutions: Array) -> list[Array]:
        """What ``expand`` needs for the curvature of deviations near these solutions."""
        points = self._points(tasks, solutions)
        return [process.slope_covariance(points) for process, _ in self._groups]

    def expand(
        self, tasks: Array, solutions: Array, caution: Array, covariances: list[Array]
    ) -> Expansion:
        """``predict``, with its derivatives along the solution."""
        points, curvatures = self._points(tasks, solutions), []
        values = np.empty((len(tasks), self.width))
        slopes = np.empty((*values.shape, self._dim))
        for index, (process, columns) in enumerate(self._groups):
            covariance = covariances[index] if covariances else 0.0
            part = process.expand(points, caution[columns], covariance)
            values[:, columns], slopes[:, columns] = part.values, part.slopes
            curvatures.append((part.curvature, columns))
        return Expansion(
            values, slopes, lambda w: np.sum([one(w[:, at]) for one, at in curvatures], axis=0)
        )

    def retuned(self, n_seen: int, rng: np.random.Generator) -> Tuning:
        """Better kernels. The old ones have seen the first ``n_seen`` rows on record."""
        kernels, inflation = self.retuned_for_cliff(rng).kernels, self._tuning.inflation.copy()
        new = self.data.rows >= n_seen
        for slot, column in enumerate(self._leaders):
            old = self._slots[column]
            process, columns = self._group_of(column)
            values = self._values[:, column]
            kernels[slot] = self._frame.fitted(process.kernel, process.points, values, rng)
            inflation[slot] = self._tuning.inflation[old]
            if n_seen and new.any() and self._parts.inflation:
                errors = process.errors[new, np.searchsorted(columns, column)]
                square = np.minimum(errors**2, _LARGEST_ERROR**2).mean()
                share = new.sum() / min(len(new), _MEMORY + new.sum())
                inflation[slot] = np.sqrt((1 - share) * inflation[slot] ** 2 + share * square)
        if self.can_fail:
            last = self._groups[-1][0]
            kernels[_FAILURE] = self._frame.fitted(
                last.kernel, last.points, self._hidden, rng, last.noises
            )
        return replace(self._tuning, kernels=kernels, inflation=inflation)

    def retuned_for_cliff(self, rng: np.random.Generator) -> Tuning:
        """The tuning with a better kernel for the search for a cliff, if there is one."""
        kernels = self._tuning.kernels.copy()
        if self.sides:
            core = self._successes[self.sides.core]
            points, costs = self._points(core.tasks, core.solutions), _plain_costs(core)
            kernels[_CLIFF] = self._frame.fitted(self._kernel(_CLIFF), points, costs, rng)
        return replace(self._tuning, kernels=kernels)

    def stretch_slopes(self) -> list[Array]:
        """For the cost and each limit with a kernel of its own."""
        return [self._group_of(at)[0].stretch_slope(self._values[:, at]) for at in self._leaders]

    def _group_of(self, column: int) -> tuple[Process, Array]:
        return next(group for group in self._groups if column in group[1])

    def _without_cliff(self, data: Data, tried: Data) -> tuple[Data, Data]:
        """Rows beyond a cliff count as failures, and those in doubt are left out."""
        points = self._points(data.tasks, data.solutions)
        self.sides = sides = find_sides(
            self._frame, self._kernel(_CLIFF), points, _plain_costs(data)
        )
        tried = replace(tried, failed=tried.failed | np.isin(tried.rows, data.rows[sides.fallen]))
        doubtful = data.rows[~sides.smooth & ~sides.fallen]
        return data[sides.smooth], tried[~np.isin(tried.rows, doubtful)]

    def _failure_process(self, tried: Data) -> Process:
        points, kernel = self._points(tried.tasks, tried.solutions), self._kernel(_FAILURE)
        covariance = self._frame.covariance(kernel, points)
        used, self._hidden, noises = stand_ins(covariance, kernel.noise, tried.failed)
        process = self._frame.process(kernel, points[used], noises)
        prior_slope = np.sqrt((kernel.axes[: self._dim] ** 2).sum() / 3 + TREND)
        process.learn_hidden(self._hidden, prior_slope)
        return process

    def _kernel(self, slot: int) -> Kernel:
        parameters, shared = self._tuning.kernels[slot], self._tuning.stretch
        if slot in (_CLIFF, _FAILURE):  # their edge may lie where the outputs hardly change
            return Kernel(parameters, np.eye(len(shared)))
        return Kernel(parameters, shared, (len(shared) - self._dim) * self._parts.level)

    def _slope_sizes(self, points: Array, values: Array) -> Array:
        """About how fast each column changes with the solution, whatever level the task sets."""
        trend, residuals = detrended(points, values)
        solutions = points[:, : self._dim]
        variances = (solutions @ trend[1 : 1 + self._dim]).var(axis=0) + residuals.var(axis=0)
        return np.sqrt(variances / (solutions.var(axis=0).mean() + FLAT**2)) + FLAT

    def _often_binding(self, points: Array, outputs: Array) -> list[int]:
        """The columns of the curved limits that were most often the nearest, in the later rows."""
        limits = outputs[:, 1:]
        curved = np.flatnonzero(detrended(points, limits)[1].std(axis=0) > FLAT)
        if not len(curved) or not self._parts.own_kernels:
            return []
        scaled = limits[len(limits) // 2 :, curved] / self._slope_sizes(points, limits[:, curved])
        counts = np.bincount(scaled.argmax(axis=1))
        often = np.argsort(-counts, kind="stable")[:_LIMIT_KERNELS]
        return [1 + curved[index] for index in often if counts[index]]

    def _likeliest(self, processes: list[Process], outputs: Array) -> tuple[Array, Array]:
        """Each output's kernel and bend."""
        points = processes[0].points
        tries = warps.bends(outputs)[: None if self._parts.warps else 1]
        warped = np.hstack([warps.warp(outputs, bend) for bend in tries])
        jacobian = freedom(points) * np.hstack(
            [warps.log_jacobian(outputs, bend) for bend in tries]
        )
        residuals = detrended(points, warped)[1]
        surprises = np.array([process.surprise(residuals) + jacobian for process in processes])
        slots, tried = np.divmod(surprises.reshape(-1, outputs.shape[1]).argmin(axis=0), len(tries))
        return slots, tries[tried, np.arange(len(tried))]


def _plain_costs(data: Data) -> Array:
    """The costs within -1 and 1, whatever their unit. A power of 2 scales them without rounding."""
    costs = data.outputs[:, 0]
    return np.ldexp(costs, -np.frexp(np.abs(costs).max())[1])
