"""How a quantity is laid along an axis or a colour bar: its label, range, spacing and ticks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from ptme_gym.core.checks import Array
from ptme_gym.plots.style import PALETTE, fitted, plain_number
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, LevelsSide

#: Values that span more than this ratio hide each other on a linear axis.
WIDE_RATIO = 100
#: More steps than this cannot be told apart by colour, or as markers.
MAX_STEPS = 30
# A distance that is this much smaller than the usual one is rounding.
_DEEPEST = 1e-12
# A larger value, such as a penalty, is drawn here, where the sums of an axis do not overflow.
_LARGEST = 1e100
# Room around the data, as a share of their range.
_MARGIN = 0.06
# A value that is all but constant should look it, so an axis shows this share of its side at least.
_MIN_SHARE = 0.02
# What a panel has room for: numbers, names, characters in a name's line and in a row of names.
_MAX_TICKS, _MAX_NAMES, _NAME_WIDTH, _ROW_WIDTH = 6, 14, 18, 32
# The ticks in each decade of a log axis that spans up to a ratio: about six in all.
_LOG_TICKS = ((40, (1, 2, 5)), (400, (1, 3)), (np.inf, (1,)))
# Below this ratio even 1, 2 and 5 are too few.
_UNDER_A_DECADE = 6
# So many digits place a value on a side that starts near 0.
_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Scale:
    """Numbers, drawn as they are. Without ``limits`` the axis fits what is drawn on it."""

    label: str
    limits: tuple[float, float] | None = None
    log: bool = False
    whole: bool = False
    #: A colour map's name, or a colour for each step.
    palette: str | tuple[str, ...] = "viridis"
    #: Whether there is anything between two values, so that a line may join them.
    ordered: bool = True

    def place(self, values: Any) -> Array:
        """Where values are drawn."""
        return np.asarray(values, float).clip(-_LARGEST, _LARGEST)

    def around(self, *arrays: Any) -> Self:
        """The scale with limits that just hold the arrays' values."""
        to, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        places = to(self.place(np.concatenate([np.ravel(array) for array in arrays])))
        known = places[np.isfinite(places)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        least = _MIN_SHARE * np.ptp(to(self.limits)) if self.limits else 0.0
        room = max(_MARGIN * (high - low), (least - (high - low)) / 2) or _MIN_SHARE * abs(low) or 1
        room = 0.5 if self.whole else room
        return replace(self, limits=(float(back(low - room)), float(back(high + room))))

    def edges(self, count: int) -> Array:
        """The borders of so many equal cells between the limits."""
        low, high = self.limits or (0.0, 1.0)
        return (np.geomspace if self.log else np.linspace)(low, high, count + 1)

    def colours(self) -> dict[str, Any]:
        """The arguments that colour a map or dots by it."""
        (low, high), palette = self.limits or (0, 1), self.palette
        colours = colormaps[palette] if isinstance(palette, str) else ListedColormap([*palette])
        norm = (LogNorm if self.log else Normalize)(low, high)
        if self.whole and high - low <= MAX_STEPS:
            norm = BoundaryNorm(np.arange(low, high + 1), colours.N)
        return {"cmap": colours, "norm": norm}

    def apply(self, axes: Axes, which: str) -> None:
        """Scale and label the "x" or "y" axis, after all is drawn."""
        axes.set(**{f"{which}scale": "log" if self.log else "linear"})
        axes.set(**{f"{which}label": fitted(self.label)})
        axes.autoscale_view()
        if self.limits:
            axes.set(**{f"{which}lim": self.limits})
        self.tick(getattr(axes, f"{which}axis"))

    def tick(self, axis: Any) -> None:
        """Give ticks to an axis whose range is set."""
        low, high = sorted(axis.get_view_interval())
        if self.log and high / low >= _UNDER_A_DECADE:
            subs = next(subs for ratio, subs in _LOG_TICKS if high / low <= ratio)
            axis.set_major_locator(LogLocator(subs=subs, numticks=_MAX_TICKS + 1))
        else:
            spacing: dict[str, Any] = {"integer": self.whole, "steps": [1, 2, 5, 10]}
            axis.set_major_locator(MaxNLocator(_MAX_TICKS - self.log, min_n_ticks=1, **spacing))
            axis.set_minor_locator(NullLocator())
        if self.log:
            axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))
            axis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True, eq=False)
class Steps(Scale):
    """A few ascending values, one step apart and each under a name."""

    values: tuple[float, ...] = ()
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, label: str, names: Any, values: Any = None, **more: Any) -> Self:
        """By default the values are the names' indices."""
        values = range(len(names)) if values is None else values
        limits = -0.5, len(names) - 0.5
        return cls(label, limits, whole=True, values=tuple(values), names=tuple(names), **more)

    def place(self, values: Any) -> Array:
        return np.interp(values, self.values, range(len(self.values)))

    def around(self, *arrays: Any) -> Self:
        """All the steps, unless they are too many to name: then those that the arrays have."""
        kept = np.flatnonzero(np.isin(self.values, np.hstack([*map(np.ravel, arrays)])))
        if len(self.values) <= _MAX_NAMES or not len(kept):
            return self
        names, values = (np.take(one, kept).tolist() for one in (self.names, self.values))
        palette = self.palette if self.ordered else self.palette[: len(kept)]
        return self.of(self.label, names, values, palette=palette, ordered=self.ordered)

    def tick(self, axis: Any) -> None:
        places = range(0, len(self.names), -(-len(self.names) // _MAX_NAMES))
        names = [fitted(self.names[place], _NAME_WIDTH) for place in places]
        crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > _ROW_WIDTH
        axis.set_ticks(places, names, **({"rotation": 40, "ha": "right"} if crowded else {}))


@dataclass(frozen=True, eq=False)
class Distances(Scale):
    """Values on one ``side`` of an ``origin`` (1 above, -1 below), by their log distance."""

    origin: float = 0.0
    side: float = 1.0
    #: Smaller distances, zero among them, are drawn here.
    floor: float = 0.0
    #: Whether the ticks give the distance, and not the value.
    is_relative: bool = False

    def place(self, values: Any) -> Array:
        return np.maximum(self.side * (super().place(values) - self.origin), self.floor)

    def tick(self, axis: Any) -> None:
        super().tick(axis)
        if not self.is_relative:
            axis.set_inverted(self.side < 0)
            axis.set_major_formatter(
                FuncFormatter(lambda gap, _: plain_number(self.origin + self.side * gap))
            )


def side_scale(bounds: Bounds, index: int) -> Scale:
    """The whole of one side of a box."""
    side, label = bounds.sides[index], bounds.label(index)
    if isinstance(side, ChoiceSide):
        palette = (PALETTE * len(side.labels))[: len(side.labels)]
        return Steps.of(label, [*map(str, side.labels)], palette=palette, ordered=False)
    if isinstance(side, LevelsSide):
        return Steps.of(label, [value_text(bounds, index, v) for v in side.values], side.values)
    whole = bool(bounds.integer[index])
    return Scale(label, (side.low - whole / 2, side.high + whole / 2), bounds.log[index], whole)


def value_scale(
    label: str, values: Any, origin: float = 0.0, side: float = 0.0, resolution: float = 0.0
) -> Scale:
    """A linear scale, or ``Distances`` if the values lie on one side of the origin over decades.

    Distances below ``resolution`` are not told apart. By default the values pick the ``side``.
    """
    gaps = Scale(label).place(np.ravel(values)) - origin
    if not (gaps := gaps[~np.isnan(gaps)]).any():
        return Scale(label)
    usual = np.median(gaps[gaps != 0])
    side = side or float(np.sign(usual))
    gaps, least = side * gaps, resolution or _DEEPEST * abs(usual)
    if gaps.max() <= least or gaps.min() < -least:
        return Scale(label)
    # The origin itself is drawn a decade below the closest miss.
    floor = resolution or max(least, gaps[gaps > 0].min() / 10)
    if gaps.max() < WIDE_RATIO * max(gaps.min(), floor):
        return Scale(label)
    return Distances(label, log=True, origin=origin, side=side, floor=floor)


def value_text(bounds: Bounds, index: int, value: float) -> str:
    """A label, or a number with the digits that it takes to place it on its side."""
    side = bounds.sides[index].declared
    if isinstance(side, ChoiceSide):
        return str(side.labels[int(value)])
    if bounds.integer[index]:
        return f"{value:,.0f}"
    if isinstance(side, LevelsSide) or not bounds.width[index]:
        return plain_number(value, 10)
    return plain_number(value, _DIGITS + int(np.log10(max(1.0, abs(value) / bounds.width[index]))))
