"""How agents and axes look in every figure."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

# Okabe and Ito's palette, then Paul Tol's muted one: both are made for colour-blind readers.
_USUAL = {
    "ptes": "#D55E00",
    "ptme": "#0072B2",
    "ppo": "#009E73",
    "cmaes": "#CC79A7",
    "random": "#000000",
    "ccmaes": "#E69F00",
    "mtme": "#56B4E9",
}
_FURTHER = (
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499"),
    *("#CC6677", "#117733", "#DDCC77", "#777777"),
)
_MARKERS = "osD^vP*X<>p"

#: Users' names are text, never mathematics.
RC: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def agent_styles(agents: Iterable[str]) -> dict[str, dict[str, str]]:
    """A colour and a marker for each agent. The usual agents have the same colour in any study."""
    names = list(dict.fromkeys(agents))
    spare = cycle([*_FURTHER, *(colour for name, colour in _USUAL.items() if name not in names)])
    return {
        name: {"color": _USUAL.get(name) or next(spare), "marker": marker}
        for name, marker in zip(names, cycle(_MARKERS))
    }


def log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high / low > 100 else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}" if x >= 1 else f"{x:g}"))
    axis.set_minor_formatter(NullFormatter())
