"""The colours, the fonts and the numbers of every figure."""

import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np

from ptme_gym.problem.problem import Problem

Styles = Mapping[str, Mapping[str, Any]]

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
#: Okabe and Ito's palette, then Paul Tol's muted one: both are made for colour-blind readers.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#882255"),
    *("#332288", "#999933", "#44AA99", "#AA4499", "#CC6677", "#117733", "#DDCC77", "#777777"),
)
POLICY, EVALUATIONS, BROKEN, FAILED = (PALETTE[index] for index in (0, 1, 5, 6))
# These agents have the same colour in any study: the palette's, in this order.
_USUAL = ("ptme", "ccmaes", "ppo", "cmaes", "mtme", "ptes", "random", "ptbo", "auto", "table")
_MARKERS = "osD^vP*X<>p"

# What fits along the side of a panel.
_LABEL_WIDTH, _LABEL_LINES = 30, 2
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


def agent_styles(agents: Iterable[str]) -> Styles:
    """A colour and a marker for each agent."""
    names = list(dict.fromkeys(agents))
    own = {name: colour for name, colour in zip(_USUAL, PALETTE, strict=False) if name in names}
    spare = cycle(colour for colour in PALETTE if colour not in own.values())
    return {
        name: {"color": own.get(name) or next(spare), "marker": marker}
        for name, marker in zip(names, cycle(_MARKERS))
    }


def brighter(sign: float) -> str:
    """The colour map in which better is brighter, if better is higher (1) or lower (-1)."""
    return "viridis" if sign > 0 else "viridis_r"


def fitted(text: str, width: int = _LABEL_WIDTH) -> str:
    """A user's text on two lines at most. Its middle gives way, and its unit stays."""
    text = "".join(character if character.isprintable() else " " for character in text)
    half = width * _LABEL_LINES // 2
    if len(text) > 2 * half:
        return f"{text[: half - 1]}\u2026\n{text[-half:]}"
    lines = textwrap.wrap(text, width)
    return "\n".join(lines if len(lines) <= _LABEL_LINES else (text[:half], text[half:]))


def plain_number(value: float, digits: int = 6) -> str:
    """A number as a person would write it: 20,000 and 0.05, but 3e-7."""
    if value == 0 or _PLAIN_RANGE[0] <= abs(value) < _PLAIN_RANGE[1]:
        return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0:,.{digits}g}"
    return np.format_float_scientific(value, digits - 1, trim="-", exp_digits=1).replace("+", "")


def percent(share: float) -> str:
    """A share, which reads 0% or 100% only if it is exactly that."""
    places = -np.floor(np.log10(min(share, 1 - share) * 100) + 1e-9) if 0 < share < 1 else 0
    return f"{share:,.{max(0, int(places))}%}"


def fitness_label(problem: Problem) -> str:
    """What an axis of fitness is called."""
    name, units = problem.output_spec.objective, problem.output_spec.units
    unit = f"{units[name]}, " if name in units else ""
    return f"{name} ({unit}{'lower' if problem.minimize else 'higher'} is better)"
