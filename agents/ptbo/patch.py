"""Models of the cost, of every limit and of failure, on one patch of the task space."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ptme_gym.agents.ptbo.costs import Guided, Stepped
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.frame import Frame, Inputs, Space
from ptme_gym.agents.ptbo.guide import Guide
from ptme_gym.agents.ptbo.kernel import FLAT, TREND, detrended
from ptme_gym.agents.ptbo.outputs import FURTHEST, Forecast, Group, Modeller
from ptme_gym.agents.ptbo.readings import passes_or_fails, tied_sides, without_exact_repeats
from ptme_gym.agents.ptbo.sqp import Expansion
from ptme_gym.agents.ptbo.tuning import Tuning
from ptme_gym.core.checks import Array

# So many limits, those that bind most often, have a kernel of their own. Every other one takes the
# kernel that suits it best, and so costs little.
_LIMIT_KERNELS = 3
# A kernel is fitted to at most so many rows.
_TUNING_ROWS = 250
# Failure's deviation counts at most so many times. Failures may be partly chance, and the limits'
# margin would then give away too much.
_FAILURE_CAUTION = 2.5
# Failures strike at random, unless their model beats their mere share by this log likelihood.
_FORESIGHT = 2.0
# Slopes are measured on so many of the latest rows. Below this share of what the spread of the
# values suggests, one may be nothing but rounding.
SLOPE_ROWS, _LEAST_SLOPE = 32, 1e-4
# A step is tried if this share of the costs differ. Equal ones would make a surface too certain.
_DISTINCT = 0.8


class Patch:
    """It predicts the cost, the limits within reach and then any failure, each with a slope near 1.

    A kernel is named by its output's column in the data.

    Args:
        rows: Those that have a reading, and those that may have none.
        shapes: Which of "bowl" and "step" to try for the cost.
        n_doubted: The rows on record from here on are believed even if they seem far too good.
        is_thorough: Also model the limits that seem out of reach.
    """

    def __init__(
        self,
        space: Space,
        tuning: Tuning,
        rows: tuple[Data, Data],
        guide: Guide | None,
        shapes: Collection[str],
        n_doubted: int,
        is_thorough: bool,
    ) -> None:
        data, self.tried = rows
        self.space, self.data, self.frame, self.guide = space, data, Frame(space, data), guide
        self._tuning, inputs = tuning, self.frame.inputs(data)
        outputs = without_exact_repeats(data.outputs, inputs)
        self._columns, self._zeros, self._units, values = _scaled(outputs, is_thorough)
        self._names = [str(column) for column in self._columns]

        costs = Modeller(inputs, tuning, values[:, :1], ["0"], ["0"], data.rows >= n_doubted)
        (self._smooth,), self._misses = costs.groups(), costs.mostly_misses
        self._shapes: dict[str, Guided | Stepped] = {}
        if guide and "bowl" in shapes and self._smooth.ends is None:
            scale = self._zeros[0], self._units[0]
            self._shapes["bowl"] = Guided.of(costs, guide, guide.left_out(data), *scale)
        if "step" in shapes and len(np.unique(values[:, 0])) > _DISTINCT * len(values):
            self._shapes["step"] = Stepped.of(costs)
        #: How much log likelihood each shape that it has tried gains over a smooth cost.
        self.gains = {
            name: float(len(data) * (self._smooth.loss[0] - shape.loss))
            for name, shape in self._shapes.items()
        }
        #: The likeliest shape.
        self.shape = max(["smooth", *self.gains], key=lambda name: self.gains.get(name, 0.0))
        cost = self._shapes.get(self.shape)

        self._leaders = [self._names[column] for column in self._often_binding(inputs, values)]
        leaders = ["0", *(name for name in self._leaders if name in tuning.kernels)]
        self._modeller = Modeller(inputs, tuning, values[:, 1:], self._names[1:], leaders)
        self._limits = [replace(one, columns=one.columns + 1) for one in self._modeller.groups()]
        # Each output's model, and the group that stands for it.
        self._groups = [cost.parts[0] if cost else self._smooth, *self._limits]
        self._failure, self.can_fail = self._failure_model(self.tried)
        self._groups += [self._failure] if self._failure and self.can_fail else []
        self._models = [cost or self._smooth, *self._groups[1:]]
        #: How many outputs it predicts. If it ``can_fail``, the last is failure.
        self.width = len(self._columns) + self.can_fail
        self._thresholds = np.zeros(self.width)
        for group in self._groups[1:]:
            self._thresholds[group.columns] = group.thresholds()
        self._sizes = self._slope_guesses(inputs, values)
        self._factors = 1 / self._sizes
        self._factors = self._factors / self._true_slopes()

    @property
    def cost_noise(self) -> float:
        """The deviation between evaluations of one solution, over the cost's usual slope.

        It is 0 if most rows miss, since a narrow peak then passes for noise.
        """
        return 0.0 if self._misses else float(self._groups[0].process.noise[0] / self._sizes[0])

    @property
    def unexplained(self) -> float:
        """The share of the later costs' variance that the other rows do not predict."""
        process = self._smooth.process
        later = slice(len(process.values) // 2, None)
        return float(process.left_out[later].var() / (process.values[later].var() + FLAT**2))

    @property
    def surprises(self) -> Array:
        """Each row's largest error when left out, as a share of that output's spread.

        It is 0 where a reading is missing or at a sensor's end, and so could not show its noise.
        """
        found, is_mute = np.zeros(len(self.data)), np.isnan(self.data.outputs).any(axis=1)
        for group in (self._smooth, *self._limits):
            process = group.process
            shares = np.abs(process.left_out) / (process.values.std(axis=0) + FLAT)
            found[group.rows] = np.maximum(found[group.rows], shares.max(axis=1))
            found[group.lost] = np.inf
            for column in self._columns[group.columns] if group.ends is None else ():
                is_mute |= tied_sides(self.data.outputs[:, column]) != 0
        return np.where(is_mute, 0.0, found)

    @property
    def suspects(self) -> Array:
        """The rows on record that it has left out as too good to be true."""
        costs = self.data.outputs[:, 0]
        is_best = costs < costs[self._smooth.rows].min()
        return self.data.rows[is_best & (tied_sides(costs) == 0)]

    @property
    def is_steady(self) -> bool:
        """Whether it has found no drift, and no offsets of plates."""
        terms = {term for group in self._groups for term in group.process.kernel.terms}
        return not terms & {"drift", "plates"}

    def caution(self, cost: float, limits: float) -> Array:
        """How many deviations to add to each output."""
        each = np.append(cost, np.full(self.width - 1, limits))
        if self.can_fail:
            each[-1] = np.clip(limits, 0.0, _FAILURE_CAUTION)
        return each

    def predict(self, tasks: Array, solutions: Array, caution: Array) -> tuple[Array, Array]:
        """Each output's mean, and what ``caution`` deviations add to it."""
        inputs, found = self.frame.now(tasks, solutions), np.empty((2, len(tasks), self.width))
        for model, group in zip(self._models, self._groups, strict=True):
            found[:, :, group.columns] = model.predict(inputs, caution[group.columns])
        return self._factors * (found[0] - self._thresholds), self._factors * found[1]

    def expand(self, tasks: Array, solutions: Array, caution: Array) -> Expansion:
        """The sum of what ``predict`` gives, with its derivatives along the ordered values."""
        inputs, curvatures, factors = self.frame.now(tasks, solutions), [], self._factors
        values = np.empty((len(tasks), self.width))
        slopes = np.empty((*values.shape, self.space.layout.n_moving))
        for model, group in zip(self._models, self._groups, strict=True):
            at = group.columns
            part = model.expand(inputs, caution[at])
            values[:, at], slopes[:, at] = part.values, part.slopes
            curvatures.append((part.curvature, at))

        def curvature(weights: Array) -> Array:
            weights = weights * factors
            parts = [one(weights[:, at]) for one, at in curvatures if weights[:, at].any()]
            return np.sum(parts, axis=0)

        return Expansion(
            (values - self._thresholds) * factors, slopes * factors[:, None], curvature
        )

    def own_costs(self, costs: Array) -> tuple[Array, Array]:
        """Costs that it has predicted in their own unit, and the slope of that conversion."""
        warp, factor = self._groups[0].warp, self._factors[0]
        values = warp.undo(costs / factor).clip(-FURTHEST, FURTHEST)
        unit = self._units[0]
        return self._zeros[0] + unit * values, unit / (factor * warp.slope(values))

    def forecast(self, tasks: Array, solutions: Array) -> tuple[Forecast, Array]:
        """Of each column of the data, in its own unit; and the chance that nothing fails."""
        inputs = self.frame.now(tasks, solutions)
        found = np.zeros((len(Forecast._fields), len(tasks), self.data.outputs.shape[1]))
        found[0], found[-1] = -np.inf, 1.0  # for the limits that are out of reach
        for model, group in zip(self._models, [self._smooth, *self._limits], strict=False):
            at = group.columns
            part = model.forecast(inputs).scaled(self._zeros[at], self._units[at])
            found[:, :, self._columns[at]] = part
        return Forecast(*found), self.successes(inputs)

    def successes(self, inputs: Inputs) -> Array:
        """The chance that nothing fails."""
        if self._failure and self.can_fail:
            return self._failure.forecast(inputs).chances[:, 0]
        return np.full(len(inputs), 1 - self._failed_share)

    def forecast_of(self, readings: Array, tasks: Array, solutions: Array) -> Forecast:
        """Of any other outputs, given their readings on all rows on record."""
        inputs = self.frame.now(tasks, solutions)
        readings = without_exact_repeats(readings[self.data.rows], self._modeller.inputs)
        read = np.ma.masked_invalid(readings)
        zeros = np.ma.median(read, axis=0).filled(0.0)
        units = np.abs(read - zeros).max(axis=0).filled(0.0) + np.finfo(float).tiny
        values = ((read - zeros) / units).filled(np.nan)
        # An output of pass or fail has the kernel of the limit that shows the same.
        hidden = {
            _changes(self._modeller.values[:, one.columns - 1]): one.name
            for one in self._limits
            if one.ends is not None
        }
        names = [hidden.get(_changes(one), "") for one in values.T]
        found = np.full((len(Forecast._fields), len(tasks), len(zeros)), np.nan)
        for group in replace(self._modeller, values=values, names=names).groups():
            at = group.columns
            found[:, :, at] = group.forecast(inputs).scaled(zeros[at], units[at])
        return Forecast(*found)

    def retuned(self, rng: np.random.Generator) -> Tuning:
        """With better kernels."""
        others = [self._failure, *(part for one in self._shapes.values() for part in one.parts)]
        kernels = dict(self._tuning.kernels)
        for name, group, at in [*self._leading(), *((one.name, one, 0) for one in others if one)]:
            process, inputs = group.process, group.process.inputs
            # The only repeat that differs may have been left out as an outlier.
            values = without_exact_repeats(process.values[:, [at]] / process.sizes[at], inputs)[
                :, 0
            ]
            some = rng.permutation(np.flatnonzero(~np.isnan(values)))[:_TUNING_ROWS]
            kernels[name] = process.kernel.fitted(inputs[some], values[some], process.noises[some])
        return replace(self._tuning, kernels=kernels)

    def stretch_slopes(self) -> list[Array]:
        """For the cost and each limit with a kernel of its own."""
        return [group.process.stretch_slope(at) for _, group, at in self._leading()]

    def _leading(self) -> list[tuple[str, Group, int]]:
        """The outputs that have kernels of their own, with their groups and places in those."""
        return [
            (self._names[column], group, at)
            for group in (self._smooth, *self._limits)
            for at, column in enumerate(group.columns)
            if not column or self._names[column] in self._leaders or group.ends is not None
        ]

    def _failure_model(self, tried: Data) -> tuple[Group | None, bool]:
        """Where readings go missing or are lost, and whether that is more than chance.

        A row that breaks a limit explains its missing cost, and says nothing of failure.
        """
        from scipy.special import ndtr

        is_lost = [np.isin(tried.rows, self.data.rows[group.lost]) for group in self._groups]
        is_missing = np.isnan(tried.outputs).any(axis=1)
        is_within = ~(tried.outputs[:, 1:] > 0).any(axis=1)
        has_lost_limit = np.any(is_lost[1:], axis=0)
        is_void = np.isnan(tried.outputs).all(axis=1) | tried.has_penalty | has_lost_limit
        self._failed_share = float(is_void.mean())
        failed = is_within & (is_missing | is_lost[0]) | has_lost_limit
        known = failed | ~(is_missing | is_lost[0])
        if not 0 < (share := failed.sum() / max(known.sum(), 1)) < 1:
            return None, False
        values = np.where(known, failed, np.nan)[:, None]
        modeller = Modeller(self.frame.inputs(tried), self._tuning, values, ["failure"], [])
        # A kernel that was fitted to a few failures would find a pattern in any.
        unfitted = replace(modeller, tuning=Tuning.first(self.space.layout)).hidden(0)
        by_chance = -share * np.log(share) - (1 - share) * np.log(1 - share)
        is_foreseen = known.sum() * (by_chance - unfitted.loss[0]) > _FORESIGHT
        group = replace(modeller.hidden(0), columns=np.array([len(self._columns)]))
        # Some may fail wherever one goes. So the limit on their rate lies halfway from even odds to
        # the row that is most surely safe.
        means, deviations = group.process.predict(modeller.inputs, True)
        safest = (means + _FAILURE_CAUTION * deviations).min(initial=0.0)
        rate = ndtr(safest / 2 / group.process.noise[0])
        return replace(group, ends=np.array([-rate, 1 - rate])), bool(is_foreseen)

    def _slope_guesses(self, inputs: Inputs, values: Array) -> Array:
        """How fast each output changes with the solution, by the spread of its values."""
        sizes, dim = np.empty(self.width), self.space.layout.n_moving
        for group in self._groups:
            process, at = group.process, group.columns
            if group.ends is None:
                rows = group.rows[process.noises == 0]
                sizes[at] = self._spreads(inputs[rows], group.warp(values[np.ix_(rows, at)]))
            else:
                sizes[at] = np.sqrt((process.kernel.axes[:dim] ** 2).sum() / 3 + TREND)
        return sizes

    def _true_slopes(self) -> Array:
        """The models' slopes at the latest rows, if they are less than guessed.

        A level that the task sets, or noise, makes an output look steeper than it is.
        """
        if self.space.solutions.steps.any():  # a change of label has no slope
            return np.ones(self.width)
        latest = self.data.tasks[-SLOPE_ROWS:], self.data.solutions[-SLOPE_ROWS:]
        slopes = self.expand(*latest, np.zeros(self.width)).slopes
        shares = np.sqrt((slopes**2).sum(axis=2).mean(axis=0)).clip(_LEAST_SLOPE, 1.0)
        for group in self._groups:
            if group.ends is not None:
                shares[group.columns] = 1.0
        return shares

    def _spreads(self, inputs: Inputs, values: Array) -> Array:
        """Of each column, without the task's own slope, over that of the solutions."""
        dim = self.space.layout.n_moving
        plane, rest = detrended(self.space.layout, inputs.points, values)
        variances = (inputs.points[:, :dim] @ plane[1 : 1 + dim]).var(axis=0) + rest.var(axis=0)
        return np.sqrt(variances / (self.data.solutions.var(axis=0).mean() + FLAT**2)) + FLAT

    def _often_binding(self, inputs: Inputs, values: Array) -> list[int]:
        """The columns of the curved limits that were most often the nearest, in the later rows."""
        limits = np.where(np.isnan(values), np.nanmean(values, axis=0), values)[:, 1:]
        rest = detrended(self.space.layout, inputs.points, limits)[1]
        if not len(curved := np.flatnonzero(rest.std(axis=0) > FLAT)):
            return []
        scaled = limits[len(limits) // 2 :, curved] / self._spreads(inputs, limits[:, curved])
        counts = np.bincount(scaled.argmax(axis=1))
        often = np.argsort(-counts, kind="stable")[:_LIMIT_KERNELS]
        return [1 + curved[index] for index in often if counts[index]]


def _changes(values: Array) -> bytes:
    return (values[1:] != values[:-1]).tobytes()


def _scaled(outputs: Array, is_thorough: bool) -> tuple[Array, Array, Array, Array]:
    """The columns to model, their zeros and units, and their readings within -1 and 1.

    A limit stays at 0. It is out of reach if its readings stay a deviation short of it, or if they
    take only two values that both keep it.
    """
    read, zeros = np.ma.masked_invalid(outputs), np.zeros(outputs.shape[1])
    if not read[:, 0].count():
        read[:, 0] = 0.0
    zeros[0] = np.ma.median(read[:, 0])
    units = np.abs(read - zeros).max(axis=0).filled(0.0) + np.finfo(float).tiny
    values = (read - zeros) / units
    low, high = values.min(axis=0), values.max(axis=0)
    is_two_valued = ((values == low) | (values == high)).all(axis=0)
    reach = 1.0 if is_thorough else values.std(axis=0)
    is_near = (high + reach * ~is_two_valued > 0).filled(False)
    columns = np.union1d(0, np.flatnonzero(is_near))
    values = values[:, columns].filled(np.nan)
    values[:, 1:] = passes_or_fails(values[:, 1:])
    return columns, zeros[columns], units[columns], values
