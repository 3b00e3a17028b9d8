"""How each agent looks in every figure."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

Styles = Mapping[str, Mapping[str, Any]]

# Okabe and Ito's palette, then Paul Tol's muted one: both are made for colour-blind readers.
_USUAL = {
    "ptes": "#D55E00",
    "ptme": "#0072B2",
    "ppo": "#009E73",
    "cmaes": "#CC79A7",
    "random": "#000000",
    "ccmaes": "#E69F00",
    "mtme": "#56B4E9",
    "ptbo": "#882255",
    "botorch": "#332288",
}
_FURTHER = (
    *("#999933", "#44AA99", "#AA4499"),
    *("#CC6677", "#117733", "#DDCC77", "#777777"),
)
_MARKERS = "osD^vP*X<>p"


def agent_styles(agents: Iterable[str]) -> dict[str, dict[str, str]]:
    """A colour and a marker for each agent. The usual agents have the same colour in any study."""
    names = list(dict.fromkeys(agents))
    spare = cycle([*_FURTHER, *(colour for name, colour in _USUAL.items() if name not in names)])
    return {
        name: {"color": _USUAL.get(name) or next(spare), "marker": marker}
        for name, marker in zip(names, cycle(_MARKERS))
    }
