"""The axis of a measure: linear, or logarithmic in the regret where that spans decades."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from ptme_gym.core.checks import Array
from ptme_gym.plots.style import log_axis, plain_number
from ptme_gym.report.measure import SCORE_DECIMALS, Measure

#: From this ratio of the largest to the smallest, a linear axis hides the good agents' differences.
WIDE_RATIO = 100
#: A regret that is this much smaller than the largest is rounding.
_DEEPEST = 1e-12


@dataclass(frozen=True)
class MeasureAxis:
    """If ``origin`` is set, values are drawn at the logarithm of their distance from it."""

    measure: Measure
    origin: float | None = None
    #: 1 if the values lie above the origin, and -1 if below.
    side: float = 1.0
    #: Smaller distances, zero among them, are drawn here.
    floor: float = 0.0

    @classmethod
    def showing(cls, values: Array, measure: Measure) -> "MeasureAxis":
        """The axis that suits some values. With no known best, a log axis starts from 0."""
        known = measure.best is not None
        origin = measure.best or 0.0
        side = -measure.sign if known else float(np.sign(values[0]))
        gaps = side * (values - origin)
        least = 10.0**-SCORE_DECIMALS if measure.is_score else _DEEPEST * np.abs(gaps).max()
        if gaps.min() < (-least if known else 0) or gaps.max() <= least:
            return cls(measure)
        # An exact optimum is drawn a decade below the closest miss.
        floor = max(least, gaps[gaps > 0].min() / 10) if not measure.is_score else least
        if gaps.max() < WIDE_RATIO * max(gaps.min(), floor):
            return cls(measure)
        return cls(measure, origin, side, floor)

    def place(self, values: Any) -> Array:
        """Where values are drawn."""
        if self.origin is None:
            return np.asarray(values)
        return np.maximum(self.side * (np.asarray(values) - self.origin), self.floor)

    def finish(self, axes: Any, which: str) -> None:
        """Scale and label the "x" or "y" axis, after all is drawn."""
        axis, origin = getattr(axes, f"{which}axis"), self.origin
        axis.set_label_text(self.measure.label)
        if origin is None:
            return
        axes.set(**{f"{which}scale": "log"})
        axes.autoscale_view()
        log_axis(axis)
        if self.measure.shows_regret:
            axis.set_label_text("regret (lower is better)")
            return
        axis.set_inverted(self.side < 0)
        axis.set_major_formatter(
            FuncFormatter(lambda gap, _: plain_number(origin + self.side * gap))
        )

    @property
    def note(self) -> str:
        """What a caption should say of the axis."""
        if self.origin is None or not self.origin:
            return ""
        if self.measure.is_score:
            return f" The axis is logarithmic in the distance from 1, up to {1 - self.floor:g}."
        return (
            f" Regret is the distance from the best mean fitness, {self.measure.text(self.origin)}."
        )
