"""The sides of a box, in all the forms in which users write them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import as_floats
from ptme_gym.core.errors import UsageError

LINEAR, LOG, INTEGER = "linear", "log", "integer"
# Past this, float64 cannot hold the half steps at an Integer's ends.
_MAX_INTEGER = 2**51


@dataclass(frozen=True)
class Log:
    """Positive bounds that are searched on a logarithmic scale, so each decade gets equal room."""

    low: float
    high: float


@dataclass(frozen=True)
class Integer:
    """Bounds of a whole number, both ends included."""

    low: int
    high: int


SideLike = Sequence[Any] | Log | Integer


class Side(NamedTuple):
    """Checked bounds of one value, which is fixed if they are equal."""

    low: float
    high: float
    scale: str


def named_sides(kind: str, bounds: Any) -> dict[str, Side]:
    """The sides in a dict, a list, a Gymnasium ``Box`` or a ``scipy.optimize.Bounds``."""
    form = f"{kind}_bounds must be {{name: (low, high)}} or a list of (low, high)"
    if isinstance(bounds, Box):
        scale = LINEAR if np.issubdtype(bounds.dtype, np.floating) else INTEGER
        bounds = [(*pair, scale) for pair in zip(bounds.low.flat, bounds.high.flat, strict=True)]
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack([np.ravel(e) for e in np.broadcast_arrays(bounds.lb, bounds.ub)])
    if not isinstance(bounds, Mapping):
        if isinstance(bounds, str) or not hasattr(bounds, "__iter__"):
            raise UsageError(f"{form}, got {bounds!r}.")
        bounds = {f"{kind}_{index}": side for index, side in enumerate(bounds)}
    if not bounds:
        raise UsageError(f"{form}, with at least one entry.")
    return {name: _side(name, side, form) for name, side in bounds.items()}


def _side(name: Any, given: Any, form: str) -> Side:
    pair, scale = given, LINEAR
    if isinstance(given, Log | Integer):
        pair, scale = (given.low, given.high), LOG if isinstance(given, Log) else INTEGER
    elif isinstance(given, list | tuple) and len(given) == 3 and isinstance(given[2], str):
        *pair, scale = given  # as files store it
    ends = as_floats(f"The bounds of {name}", pair)
    named = isinstance(name, str) and name.strip()
    if not named or ends.shape != (2,) or scale not in (LINEAR, LOG, INTEGER):
        raise UsageError(f"{form}, got {name!r}: {given!r}.")
    low, high = ends.tolist()
    if not 0 <= high - low < np.inf:
        raise UsageError(
            f"The bounds of {name} must be finite with low < high, or equal for a fixed value; "
            f"got {given!r}."
        )
    if scale == LOG and low <= 0:
        raise UsageError(
            f"The bounds of {name} must be positive on a log scale, got {given!r}. Start at the "
            "smallest value that matters, or use plain (low, high)."
        )
    if scale == INTEGER and ((ends % 1).any() or np.abs(ends).max() > _MAX_INTEGER):
        raise UsageError(
            f"The bounds of {name} must be whole numbers of at most 2**51, got {given!r}. Round "
            "them, or use plain (low, high)."
        )
    return Side(low, high, scale)
