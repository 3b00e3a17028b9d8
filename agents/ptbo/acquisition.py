"""The acquisition function, a confidence bound of the cost, and the search for its minimum."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ptme_gym.agents.ptbo.model import CHUNK, Model, Posterior, Surrogate
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

#: So many deviations are added to the chance of failure, which keeps a search back from an edge.
FAILURE_KAPPA = 2.0
# Times the square of the risk, in warped costs: an even chance outweighs most of their range.
_RISK_WEIGHT = 8.0
# Times how far a limit is broken: enough that any point inside wins.
_LIMIT_WEIGHT = 1e3
# A step is projected onto the linearised limits in so many rounds. It aims this far inside them,
# since they bend.
_ROUNDS, _INSIDE = 6, 1e-3
# A safe search keeps this many deviations from a limit, and this margin for the network.
_LIMIT_KAPPA, _LIMIT_MARGIN = 2.0, 0.03
# The best evaluation has a warped cost of 0. A mean far below is the process overshooting, as it
# does in many dimensions, and a safe search takes it for no better than this.
_MEAN_FLOOR = -0.01
# A point clearly beats another by so many deviations.
_PROOF = 1.0
# A descent begins at the best of: the bowl's centre; the best few evaluations on the nearest tasks;
# the best few of all; and some random points.
_NEAREST_TASKS, _BEST_NEAR, _BEST_OF_ALL, _RANDOM = 64, 6, 2, 8
# A distant start is one of the random points that lie farthest from there. Its descent is too short
# to come back.
_FARTHEST, _DISTANT_STEPS, _STEPS = 4, 5, 20
# A trust region is never narrower than this, even if the elites coincide.
_MIN_RADIUS = 1e-4
# Rprop: each value has its own step, as a share of the box. It grows while the slope keeps its
# sign, and shrinks when that turns.
_FIRST_STEP, _MAX_STEP, _GROW, _SHRINK = 0.03, 0.25, 1.4, 0.4
_TINY = 1e-30


@dataclass(frozen=True)
class Aims:
    """What to look for on each task."""

    #: The deviations that are added to the mean: below 0 to explore.
    kappa: Array
    #: Whether to look for a good point far from the best.
    distant: Array
    #: The trust region's radius, as a multiple of the elites' distance. Infinite for none.
    radius: Array
    #: Whether the points are for a policy, which must keep the limits and believe no overshoot.
    safe: bool = False

    @classmethod
    def best(cls, n: int, kappa: float = 0.0, safe: bool = False) -> Self:
        """The best point anywhere, on each of ``n`` tasks."""
        return cls(np.full(n, kappa), np.zeros(n, bool), np.full(n, np.inf), safe)

    def __getitem__(self, rows: slice) -> "Aims":
        return Aims(self.kappa[rows], self.distant[rows], self.radius[rows], self.safe)


class Acquired(NamedTuple):
    """The acquisition function at some points."""

    value: Array
    #: Without the limits' part.
    slope: Array
    #: For each limit, how far each point is past it, and the slope of that.
    limits: list[tuple[Array, Array]]


def acquisition(posterior: Posterior, points: Array, aims: Aims) -> Acquired:
    """The confidence bound of the cost, plus prices for the risk of failure and broken limits."""
    cost = posterior.cost(points, bool(aims.kappa.any()))
    if aims.safe and posterior.model.parts.mean_floor:
        slope = cost.mean_slope * (cost.mean > _MEAN_FLOOR)[:, None]
        cost = cost._replace(mean=np.maximum(cost.mean, _MEAN_FLOOR), mean_slope=slope)
    risk, slope = posterior.risk(points, FAILURE_KAPPA)
    mean = cost.mean + _RISK_WEIGHT * risk**2
    slope = cost.mean_slope + 2 * _RISK_WEIGHT * risk[:, None] * slope
    value, slope = cost._replace(mean=mean, mean_slope=slope).bound(aims.kappa)
    limits = []
    for limit in posterior.limits:
        past, normal = limit(points, aims.safe).bound(np.array([_LIMIT_KAPPA]))
        limits.append((past + _LIMIT_MARGIN * aims.safe, normal))
        value = value + _LIMIT_WEIGHT * limits[-1][0].clip(0.0)
    return Acquired(value, slope, limits)


def minimise(
    model: Model, surrogate: Surrogate, region: Region, aims: Aims, rng: np.random.Generator
) -> Array:
    """For each task of the region, the point with the least acquisition value."""
    points = np.empty(region.low.shape)
    for start in range(0, len(region), CHUNK):
        rows = slice(start, start + CHUNK)
        posterior = Posterior(model, surrogate, region.tasks[rows])
        points[rows] = _over_labels(posterior, region[rows], aims[rows], rng)
    return points


def unless_unproven(model: Model, region: Region, points: Array, defaults: Array) -> Array:
    """The points where they clearly beat the defaults, and the defaults elsewhere."""
    posterior, n = Posterior(model, model.best, region.tasks), len(region)
    bound = acquisition(posterior, points, Aims.best(n, _PROOF, safe=True)).value
    unproven = bound > acquisition(posterior, defaults, Aims.best(n)).value
    return np.where(unproven[:, None], defaults, points)


def _over_labels(
    posterior: Posterior, region: Region, aims: Aims, rng: np.random.Generator
) -> Array:
    """Each label of each Choice gets a descent of its own, since its best values may differ."""
    starts = _starts(posterior.model, region, rng)
    best = _from_best_start(posterior, region, starts, aims)
    for columns in region.domain.choices:
        for column in columns:
            relabelled = np.array([best, *starts])
            relabelled[..., columns] = (columns == column) - region.shift[:, columns]
            found = _from_best_start(posterior, region, relabelled, aims)
            new, old = (acquisition(posterior, at, aims).value for at in (found, best))
            best = np.where(((new < old) & ~aims.distant)[:, None], found, best)
    return best


def _starts(model: Model, region: Region, rng: np.random.Generator) -> Array:
    """(starts, tasks, values), with the random ones last."""
    data, tasks = model.data, region.tasks
    best = np.argsort(data.ranks, kind="stable")[:_BEST_OF_ALL]
    near = data.best_first(np.argsort(squared_distances(tasks, data.tasks))[:, :_NEAREST_TASKS])
    rows = np.vstack([near[:, :_BEST_NEAR].T, np.repeat(best[:, None], len(tasks), axis=1)])
    random = region.low + (region.high - region.low) * rng.random((_RANDOM, *region.low.shape))
    starts = [model.centres(tasks), *data.points[rows], *random]
    return np.array([region.pinned(points).project(points) for points in starts])


def _from_best_start(posterior: Posterior, region: Region, starts: Array, aims: Aims) -> Array:
    # A deviation is dear, and only exploring the whole region needs it to tell the starts apart.
    local, tasks = np.isfinite(aims.radius), np.arange(len(region))
    rough = replace(aims, kappa=np.where(local, 0.0, aims.kappa.clip(max=0.0)), safe=False)
    values = np.array([acquisition(posterior, points, rough).value for points in starts])
    values[-_RANDOM:, local] = np.inf
    distances = ((starts - starts[values.argmin(axis=0), tasks]) ** 2).sum(axis=2)
    distances[:-_RANDOM] = -1.0
    values[aims.distant & (distances < np.sort(distances, axis=0)[-_FARTHEST])] = np.inf
    points = starts[values.argmin(axis=0), tasks]

    data, steps = posterior.model.data, region.domain.steps
    offsets = data.points[data.elites(region.tasks)] - points[:, None]
    radii = np.median(np.sqrt((offsets**2).mean(axis=2)), axis=1).clip(_MIN_RADIUS)
    reach = np.maximum((aims.radius * radii)[:, None], steps)
    region = region.within(points - reach, points + reach).pinned(points)
    points = _descend(posterior, points, region, aims)
    if steps[~region.label_columns].any():  # the real values then adapt to the integers
        region = region.pinned(points, integers=True)
        points = _descend(posterior, region.project(points), region, aims)
    return points


def _descend(posterior: Posterior, points: Array, region: Region, aims: Aims) -> Array:
    """The best points that Rprop visits, with each step projected onto the constraints."""
    steps, widths = np.where(aims.distant, _DISTANT_STEPS, _STEPS), region.high - region.low
    best, least = points.copy(), np.full(len(points), np.inf)
    shares, before = np.full(points.shape, _FIRST_STEP), np.zeros_like(points)
    if region.domain.has_linear:  # their projection rounds, which would undo a short step
        shares = np.maximum(shares, region.domain.steps * (widths > 0))
    probe = shares.max()
    for step in range(steps.max()):
        values, slopes, limits = acquisition(posterior, points, aims)
        better = (values < least) & (step < steps)
        best[better], least[better] = points[better], values[better]
        if limits or not region.is_box:  # only the slope along the constraints counts
            slopes *= widths > 0
            slopes *= probe / (np.abs(slopes).max(axis=1, keepdims=True) + _TINY)
            slopes = _project(points, 0.0, region, limits) - _project(
                points, -slopes, region, limits
            )
        signs = np.sign(slopes)
        turns = signs * before
        shares *= np.where(turns > 0, _GROW, np.where(turns < 0, _SHRINK, 1.0))
        shares = np.minimum(shares, max(_MAX_STEP, probe))
        points = _project(points, -shares * widths * signs, region, limits)
        before = np.where(turns < 0, 0.0, signs)
    return best


def _project(
    points: Array, moves: Array | float, region: Region, limits: list[tuple[Array, Array]]
) -> Array:
    """The points after some moves, brought into the region and inside their linearised limits."""
    moved = region.project(points + moves)
    for _ in range(_ROUNDS if limits else 0):
        for past, normal in limits:
            ends = np.where(normal > 0, region.low, region.high)
            free = normal * (moved != ends)
            excess = (past + _INSIDE + (normal * (moved - points)).sum(axis=1)).clip(0.0)
            moved = moved - (excess / ((free**2).sum(axis=1) + _TINY))[:, None] * free
        moved = region.project(moved.clip(points - _MAX_STEP, points + _MAX_STEP))
    return moved
