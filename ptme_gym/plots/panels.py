"""One quantity against the task: a curve along one side of the box, or a map over two."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LogNorm, Normalize

from ptme_gym.core.checks import Array
from ptme_gym.plots.style import EVALUATIONS, POLICY, fitted, scale_axis, set_ticks
from ptme_gym.spaces.bounds import Bounds

# Room around the data, as a share of their range.
_MARGIN = 0.06
# A policy that is all but constant should look it. So an axis shows this share of its side, at
# least.
_MIN_SHARE = 0.02
# More whole numbers than this cannot be told apart by colour, or as markers.
_MAX_STEPS = 30
_COLOURS = "viridis"


@dataclass(frozen=True)
class Quantity:
    """One side of a box, as the y axis or the colour of a panel, and the range that it shows."""

    bounds: Bounds
    side: int
    low: float
    high: float

    @classmethod
    def showing(cls, bounds: Bounds, side: int, *arrays: Array) -> "Quantity":
        """The side, in a range that holds all the arrays' values."""
        to_scale, back = (np.log, np.exp) if bounds.log[side] else (np.asarray, np.asarray)
        values = to_scale(np.concatenate([np.ravel(array) for array in arrays]))
        low, high = np.nanmin(values), np.nanmax(values)
        if bounds.integer[side]:
            return cls(bounds, side, low - 0.5, high + 0.5)
        least = _MIN_SHARE * (to_scale(bounds.high[side]) - to_scale(bounds.low[side]))
        room = max(_MARGIN * (high - low), (least - (high - low)) / 2)
        return cls(bounds, side, float(back(low - room)), float(back(high + room)))

    @classmethod
    def named(cls, label: str, values: Array) -> "Quantity":
        """A quantity without a box of its own, such as a fitness."""
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        room = 0.0 if high > low else abs(low) or 1.0
        bounds = Bounds("quantity", {label: (low - room, high + room)})
        return cls.showing(bounds, 0, np.array([low, high]))

    @property
    def label(self) -> str:
        """Its name and unit."""
        return self.bounds.label(self.side)

    def colours(self) -> dict[str, Any]:
        """The arguments that colour a map or dots by it."""
        norm: Normalize = Normalize(self.low, self.high)
        if self.bounds.log[self.side]:
            norm = LogNorm(self.low, self.high)
        elif self.bounds.integer[self.side] and self.high - self.low <= _MAX_STEPS:
            norm = BoundaryNorm(np.arange(self.low, self.high + 1), colormaps[_COLOURS].N)
        return {"cmap": _COLOURS, "norm": norm}


def set_up_curve(axes: Axes, tasks: Bounds, side: int, quantity: Quantity) -> None:
    """Make axes that show a quantity against one side of the tasks."""
    scale_axis(axes, "x", tasks, side)
    scale_axis(axes, "y", quantity.bounds, quantity.side)
    axes.set_ylim(quantity.low, quantity.high)
    set_ticks(axes.yaxis, quantity.bounds, quantity.side)
    axes.grid(alpha=0.25)


def draw_curve(axes: Axes, x: Array, y: Array, band: Array | None = None) -> None:
    """A line, with a marker on each point if they are few, and a band from (low, high)."""
    if band is not None:
        axes.fill_between(x, *band, color=POLICY, alpha=0.18, lw=0)
    axes.plot(x, y, color=POLICY, lw=1.8, marker="s" if len(x) <= _MAX_STEPS else "", ms=5)


def draw_dots(axes: Axes, x: Array, y: Array) -> None:
    """Evaluations over a curve."""
    axes.scatter(x, y, s=14, color=EVALUATIONS, edgecolors="white", lw=0.4, zorder=3, clip_on=False)


def draw_map(axes: Axes, tasks: Bounds, grid: list[Array], z: Array, quantity: Quantity) -> None:
    """``z[row, column]`` over the two free sides of the tasks, whose values are ``grid``."""
    colours = quantity.colours()
    mesh = axes.pcolormesh(*grid, z, shading="nearest", rasterized=True, **colours)
    add_colour_bar(axes, mesh, tasks, quantity)


def draw_coloured_dots(
    axes: Axes, tasks: Bounds, points: Array, z: Array, quantity: Quantity
) -> None:
    """Evaluations over a map, in its colours: one that agrees with the map blends into it."""
    colours = quantity.colours()
    x, y = points[:, tasks.free].T
    axes.scatter(x, y, s=16, c=z, edgecolors="white", lw=0.6, clip_on=False, zorder=3, **colours)


def add_colour_bar(axes: Axes, coloured: Any, tasks: Bounds, quantity: Quantity) -> None:
    """Finish a map: name and scale its axes, and say what its colours mean."""
    scale_axis(axes, "x", tasks, tasks.free[0])
    scale_axis(axes, "y", tasks, tasks.free[1])
    axes.set_title(fitted(quantity.label))
    bar = axes.figure.colorbar(coloured, ax=axes, aspect=16)
    bar.minorticks_off()
    set_ticks(bar.ax.yaxis, quantity.bounds, quantity.side)
