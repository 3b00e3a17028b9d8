"""Portable code: NumPy code that the exports can record, and so run as ONNX and as C.

Such code treats each row of a batch alone, never branches on a value in Python, and changes no
array in place. It uses the NumPy functions that ``policy/tracing.py`` lists, and those below.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array

#: Arrays by name, each with a row for each row of the batch.
State = dict[str, Array]

# How many numbers an array of one part of a batch holds. It then fits the processor's cache.
_PART = 2**16


def one_hot(indices: Array, count: int) -> Array:
    """For each index, ``count`` values of which only the one at that index is true."""
    return indices[..., None] == np.arange(count)


def look_up(table: Array, indices: Any) -> Array:
    """The rows of a constant table at these indices, of any dtype and rounded down."""
    if isinstance(indices, np.ndarray | np.generic):
        return table[indices.astype(np.intp)]
    return indices.looked_up(table)


def rank(borders: Array, values: Array) -> Array:
    """How many of the ascending ``borders`` lie below each value."""
    if isinstance(values, np.ndarray | float):
        return borders.searchsorted(values)
    return (values[..., None] > borders).sum(axis=-1) if len(borders) else 0.0 * values


def parts(count: int, numbers_per_row: int) -> list[slice]:
    """Cut so many rows into parts whose arrays stay small."""
    size = max(1, _PART // numbers_per_row)
    return [slice(start, start + size) for start in range(0, count, size)]


def in_parts(function: Callable[[Array], Array], rows: Array, numbers_per_row: int) -> Array:
    """``function(rows)``, computed part by part."""
    if not isinstance(rows, np.ndarray) or len(cuts := parts(len(rows), numbers_per_row)) < 2:
        return function(rows)
    return np.concatenate([function(rows[part]) for part in cuts])


def iterate(step: Callable[[State], State], state: State, most: int) -> State:
    """Step each row until its ``state["done"]`` is true, at most ``most`` times.

    ``step`` returns the entries that it changes. It must read every row's values from its state.
    """
    pending: Any = state["done"]
    if not isinstance(pending, np.ndarray):
        return pending.iterated(step, state, most)
    result = {name: value.copy() for name, value in state.items()}
    rows = np.arange(len(pending))
    changed: State = {}
    for count in range(most + 1):
        ends = state["done"] | (count == most)
        if ends.any():
            for name in changed:
                result[name][rows[ends]] = state[name][ends]
            rows = rows[~ends]
            state = {name: value[~ends] for name, value in state.items()}
        if not len(rows):
            break
        changed = step(state)
        state = {**state, **changed}
    return result
