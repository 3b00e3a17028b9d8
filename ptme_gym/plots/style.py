"""How text and axes look in every figure."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds

#: Users' names are text, never mathematics.
RC: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 5),
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
# From Okabe and Ito's palette for colour-blind readers.
POLICY, EVALUATIONS, FAILED = "#0072B2", "#E69F00", "#000000"

# What fits along the side of a panel.
_LABEL_WIDTH, _LABEL_LINES = 30, 2
_MAX_TICKS = 6
# The ticks in each decade of a log axis that spans up to a ratio: about six in all, and so
# readable.
_LOG_TICKS = ((40, (1, 2, 5)), (400, (1, 3)), (np.inf, (1,)))
# Below this ratio even 1, 2 and 5 are too few.
_UNDER_A_DECADE = 6
# Values that span more than this ratio hide each other on a linear axis.
_WIDE_RATIO = 100
# Numbers in this range are shorter, or no harder to read, without an exponent.
_PLAIN_RANGE = (1e-3, 1e6)


@contextmanager
def drawing() -> Iterator[None]:
    """The context in which to make and to save a figure."""
    with matplotlib.rc_context(RC), warnings.catch_warnings():
        # Names may be too long for a panel, or in a script that the font lacks.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|constrained_layout not applied|Matplotlib currently does"
        )
        yield


def fitted(text: str, width: int = _LABEL_WIDTH) -> str:
    """A user's text on two lines at most. Its middle gives way, and its unit stays."""
    text = "".join(character if character.isprintable() else " " for character in text)
    half = width * _LABEL_LINES // 2
    if len(text) > 2 * half:
        return f"{text[: half - 1]}\u2026\n{text[-half:]}"
    lines = textwrap.wrap(text, width)
    return "\n".join(lines if len(lines) <= _LABEL_LINES else (text[:half], text[half:]))


def scale_axis(axes: Axes, which: Literal["x", "y"], bounds: Bounds, side: int) -> None:
    """Make an axis show the whole of one side of a box: its name, range, scale and ticks."""
    low, high = bounds.low[side], bounds.high[side]
    margin = 0.5 if bounds.integer[side] or low == high else 0.0  # half a step
    axes.set(**{f"{which}scale": "log" if bounds.log[side] else "linear"})
    axes.set(**{f"{which}lim": (low - margin, high + margin)})
    axes.set(**{f"{which}label": fitted(bounds.label(side))})
    set_ticks(getattr(axes, f"{which}axis"), bounds, side)


def set_ticks(axis: Any, bounds: Bounds, side: int) -> None:
    """Give an axis whose range is set the ticks that suit one side of a box."""
    if bounds.log[side]:
        log_axis(axis)
    else:
        whole = bool(bounds.integer[side])
        steps = [1, 2, 5, 10]
        axis.set_major_locator(MaxNLocator(_MAX_TICKS, integer=whole, min_n_ticks=1, steps=steps))


def log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    low, high = sorted(axis.get_view_interval())
    if high / low < _UNDER_A_DECADE:
        axis.set_major_locator(MaxNLocator(_MAX_TICKS - 1, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    else:
        subs = next(subs for ratio, subs in _LOG_TICKS if high / low <= ratio)
        axis.set_major_locator(LogLocator(subs=subs, numticks=_MAX_TICKS + 1))
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))
    axis.set_minor_formatter(NullFormatter())


def plain_number(value: float, digits: int = 6) -> str:
    """A number as a person would write it: 20,000 and 0.05, but 3e-7."""
    if value == 0 or _PLAIN_RANGE[0] <= abs(value) < _PLAIN_RANGE[1]:
        return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0:,.{digits}g}"
    return np.format_float_scientific(value, digits - 1, trim="-", exp_digits=1).replace("+", "")


def wide_range_axis(axes: Axes, values: Array, label: str) -> None:
    """Label the y axis, and make it logarithmic if ``values`` span decades on one side of 0."""
    axes.set_ylabel(fitted(label))
    values = values[np.isfinite(values)]
    one_sign = len(values) and ((values > 0).all() or (values < 0).all())
    if not one_sign or np.abs(values).max() < _WIDE_RATIO * np.abs(values).min():
        return
    if values[0] > 0:
        axes.set_yscale("log")
        log_axis(axes.yaxis)
    else:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-values.max())))
        axes.set_ylim(2 * values.min(), values.max() / 2)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))


def fitness_label(minimize: bool) -> str:
    """What an axis of fitness is called."""
    return f"fitness ({'lower' if minimize else 'higher'} is better)"
