"""The sides of a box, in all the forms in which users write them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import MAX_LABELS, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, IntegerSide, LevelsSide, LogSide, Side

_RANGES = {side.kind: side for side in (Side, LogSide, IntegerSide)}
# Past this, float64 cannot hold the half steps at an Integer's ends.
_MAX_INTEGER = 2**51


@dataclass(frozen=True)
class Log:
    """Positive bounds that are searched on a logarithmic scale, so each decade gets equal room.

    Args:
        low, high: The ends, both above 0. ``Problem`` checks them, as it does every side.

    Example:
        >>> bounds = {"gain": Log(1e-3, 100)}
    """

    low: float
    high: float


@dataclass(frozen=True)
class Integer:
    """Bounds of a whole number, both ends included.

    Args:
        low, high: Whole numbers of at most 2**51.

    Example:
        >>> bounds = {"stages": Integer(1, 8)}
    """

    low: int
    high: int


@dataclass(frozen=True, init=False)
class Choice:
    """One of several labels that have no order, such as a material.

    In an array a choice is its label's index. Under its name, in a dict or a table, it is the
    label. The order in which you list the labels does not change a search.

    Args:
        labels: Up to 100 different texts, numbers, True or False; or one list of them.

    Example:
        >>> bounds = {"fluid": Choice("R134a", "R245fa")}
    """

    labels: tuple[Any, ...]

    def __init__(self, *labels: Any) -> None:
        object.__setattr__(self, "labels", _unpacked(labels))


@dataclass(frozen=True, init=False)
class Levels:
    """One of several numbers, such as the sizes in a catalogue. Each gets equal room.

    Args:
        values: Up to 100 different numbers in any order, or one list of them.

    Example:
        >>> bounds = {"pipe": Levels(10, 25, 32)}
    """

    values: tuple[Any, ...]

    def __init__(self, *values: Any) -> None:
        object.__setattr__(self, "values", _unpacked(values))


SideLike = Sequence[Any] | Log | Integer | Choice | Levels


def _unpacked(entries: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, or the entries of the one list among them, as Python's own values."""
    if len(entries) == 1 and hasattr(entries[0], "__iter__") and not isinstance(entries[0], str):
        unordered = isinstance(entries[0], set | frozenset)  # its order changes between processes
        entries = tuple(sorted(entries[0], key=str) if unordered else entries[0])
    return tuple(one.item() if isinstance(one, np.generic) else one for one in entries)


def named_sides(kind: str, bounds: Any) -> dict[str, Side]:
    """The sides in a dict, a list, a Gymnasium ``Box`` or a ``scipy.optimize.Bounds``."""
    form = f"{kind}_bounds must be {{name: (low, high)}} or a list of (low, high)"
    if isinstance(bounds, Box):
        scale = (Side if np.issubdtype(bounds.dtype, np.floating) else IntegerSide).kind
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
    wrong = UsageError(f"{form}, got {name!r}: {given!r}.")
    if not (isinstance(name, str) and name.strip()):
        raise wrong
    match given:  # the dicts and the triple are how files store a side
        case Choice(labels) | {"choice": [*labels]}:
            return _choice(name, tuple(labels))
        case Levels(values) | {"levels": [*values]}:
            return _levels(name, tuple(values))
        case Log(low, high):
            pair, scale = (low, high), LogSide.kind
        case Integer(low, high):
            pair, scale = (low, high), IntegerSide.kind
        case [low, high, str(scale)] if scale in _RANGES:
            pair = (low, high)
        case _:
            pair, scale = given, Side.kind
    listed = isinstance(pair, list | tuple | set | range)
    try:
        ends = as_floats(f"The bounds of {name}", list(pair) if listed else pair)
    except UsageError:
        if listed and any(isinstance(one, str) for one in pair):
            texts = ", ".join(map(repr, pair))
            raise UsageError(f"To let {name} be one of these, write Choice({texts}).") from None
        raise
    if listed and ends.ndim == 1 and len(ends) > 2:
        raise UsageError(f"{wrong} For one of several numbers, write Levels(...).")
    if ends.shape != (2,) or isinstance(pair, set | range):
        raise wrong
    return _range(name, given, *ends.tolist(), scale=scale)


def _range(name: str, given: Any, low: float, high: float, *, scale: str) -> Side:
    if not 0 <= high - low < np.inf:
        raise UsageError(
            f"The bounds of {name} must be finite with low < high, or equal for a fixed value; "
            f"got {given!r}."
        )
    if scale == LogSide.kind and low <= 0:
        raise UsageError(
            f"The bounds of {name} must be positive on a log scale, got {given!r}. Start at the "
            "smallest value that matters, or use plain (low, high)."
        )
    if scale == IntegerSide.kind and (low % 1 or high % 1 or max(-low, high) > _MAX_INTEGER):
        raise UsageError(
            f"The bounds of {name} must be whole numbers of at most 2**51, got {given!r}. Round "
            "them, or use plain (low, high)."
        )
    side = _RANGES[scale](low, high)
    return side if low < high else FixedSide(side)


def _choice(name: str, labels: tuple[Any, ...]) -> Side:
    _require_a_few(name, labels, "labels")
    for label in labels:
        if not isinstance(label, str | int | float) or label != label or not str(label).strip():
            raise UsageError(
                f"A label of {name} must be a text, a number, True or False; got {label!r}. Name "
                "the option, and look it up in your fitness."
            )
    texts = {str(label).strip() for label in labels}  # as a table would show them
    if min(len(set(labels)), len(texts)) < len(labels):
        raise UsageError(f"{name} has a label twice, in {labels!r}: give each once.")
    side = ChoiceSide(labels)
    return side if len(labels) > 1 else FixedSide(side)


def _levels(name: str, given: tuple[Any, ...]) -> Side:
    _require_a_few(name, given, "levels")
    if any(isinstance(value, str) for value in given):
        raise UsageError(f"The levels of {name} must be numbers. For labels, write Choice(...).")
    values = np.unique(as_floats(f"The levels of {name}", given))
    if len(values) != len(given) or not np.isfinite(values).all():
        raise UsageError(f"The levels of {name} must be finite and all differ, got {given!r}.")
    side = LevelsSide(values)
    return side if len(values) > 1 else FixedSide(side)


def _require_a_few(name: str, entries: tuple[Any, ...], what: str) -> None:
    if not 0 < len(entries) <= MAX_LABELS:
        raise UsageError(f"{name} has {len(entries):,} {what}: give from 1 to {MAX_LABELS}.")
