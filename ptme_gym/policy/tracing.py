"""Record what portable code computes, as a graph that ONNX and C are both written from.

A ``Traced`` stands in for an array with a row for each task. It has the part of NumPy's interface
that portable code may use, and turns it into a few operations on real numbers. Truth values are 0
and 1, and indices are whole reals. Every other argument is a constant.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ptme_gym.core.checks import Array

#: The operations that work on each number alone, and broadcast as NumPy does.
ELEMENTWISE = (
    *("add", "subtract", "multiply", "divide", "minimum", "maximum"),
    *("absolute", "sqrt", "exp", "log", "tanh", "floor", "rint"),
    *("greater", "greater_equal", "equal", "where"),
)
# NumPy's functions that are written with those.
_DERIVED: dict[str, Callable[..., Any]] = {
    "negative": lambda a: 0.0 - a,
    "sign": lambda a: (a > 0) - (a < 0),
    "less": lambda a, b: np.greater(b, a),
    "less_equal": lambda a, b: np.greater_equal(b, a),
    "not_equal": lambda a, b: 1.0 - np.equal(a, b),
    "invert": lambda a: 1.0 - a,
    "bitwise_and": np.multiply,
    "bitwise_or": np.maximum,
}
_serials = count()


class Repetition(NamedTuple):
    """What a "loop" repeats. Its inputs are the first values of the ``state``."""

    state: list["Traced"]
    #: The next values of the entries that change, by their place in the state.
    updates: dict[int, "Traced"]
    #: The place of the entry that ends a row's loop.
    done: int
    most: int


class Traced(NDArrayOperatorsMixin):
    """The result of ``operation`` on ``inputs``, which are ``Traced`` or constant arrays.

    Attributes:
        row_shape: The shape of one row.
        detail: The axis of "sum", "min", "max", "argmax" and "unsqueeze", counted within a row; the
            columns of "take"; the ``Repetition`` of "loop"; the place in the state of a "result".
    """

    def __init__(
        self, operation: str, inputs: Sequence[Any], row_shape: Sequence[int], detail: Any = None
    ) -> None:
        self.operation, self.row_shape, self.detail = operation, tuple(row_shape), detail
        self.inputs: list[Any] = [
            x if isinstance(x, Traced) else np.asarray(x, float) for x in inputs
        ]
        self.serial = next(_serials)

    @property
    def shape(self) -> tuple[int, ...]:
        """As if the batch had one row."""
        return (1, *self.row_shape)

    def __bool__(self) -> bool:
        raise TypeError("portable code cannot branch on a value")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any) -> Any:
        name = function.__name__
        if name in _DERIVED:
            return _DERIVED[name](*inputs)
        if name == "matmul":
            return Traced(name, inputs, inputs[1].shape[1:])
        return _elementwise(name, inputs) if name in ELEMENTWISE else NotImplemented

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.where:
            return _elementwise("where", inputs)
        if function is np.round:
            return np.rint(*inputs)
        if function is np.concatenate and options in ({"axis": 1}, {"axis": -1}):
            (parts,) = inputs
            width = sum(part.shape[1] for part in parts)
            return Traced("concatenate", parts, [width]) if len(parts) > 1 else parts[0]
        return NotImplemented

    def __getitem__(self, key: tuple[Any, ...]) -> "Traced":
        """Some columns of a table, or a new axis as in ``[:, None]`` and ``[..., None]``."""
        if key[1] is not None:
            return self.take(np.arange(self.shape[1])[key[1]], axis=1)
        axis = len(self.row_shape) if key[0] is ... else 0
        return Traced(
            "unsqueeze", [self], (*self.row_shape[:axis], 1, *self.row_shape[axis:]), axis
        )

    def take(self, columns: Array, axis: int) -> "Traced":
        """Some columns of a table."""
        if np.array_equal(columns, np.arange(self.shape[axis])):
            return self
        return Traced("take", [self], [len(columns)], columns)

    def clip(self: Any, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(self, low), high)

    def astype(self, dtype: Any) -> "Traced":
        return self

    def sum(self, axis: int) -> "Traced":
        return self._reduced("sum", axis)

    def min(self, axis: int) -> "Traced":
        return self._reduced("min", axis)

    def max(self, axis: int) -> "Traced":
        return self._reduced("max", axis)

    all, any = min, max

    def argmax(self, axis: int) -> "Traced":
        return self._reduced("argmax", axis)

    def argmin(self, axis: int) -> "Traced":
        return (-self).argmax(axis)

    def looked_up(self, table: Array) -> "Traced":
        """What ``portable.look_up`` does with these indices."""
        return Traced("look_up", [table, self], self.row_shape + table.shape[1:])

    def iterated(self, step: Callable[[Any], Any], state: dict[str, Any], most: int) -> Any:
        """What ``portable.iterate`` does."""
        names = list(state)
        inner = {name: Traced("input", [], value.row_shape) for name, value in state.items()}
        updates = {names.index(name): value for name, value in step(inner).items()}
        body = Repetition(list(inner.values()), updates, names.index("done"), most)
        loop = Traced("loop", list(state.values()), (), body)
        results = {
            names[at]: Traced("result", [loop], new.row_shape, at) for at, new in updates.items()
        }
        return state | results

    def _reduced(self, operation: str, axis: int) -> "Traced":
        axis = axis % len(self.shape) - 1
        return Traced(operation, [self], np.delete(self.row_shape, axis).tolist(), axis)


def _elementwise(operation: str, inputs: Sequence[Any]) -> Traced:
    shapes = (one.shape if isinstance(one, Traced) else np.shape(one) for one in inputs)
    return Traced(operation, inputs, np.broadcast_shapes(*shapes)[1:])


def steps_to(results: Iterable[Traced]) -> list[Traced]:
    """All that the results need, in the order of computing. A loop's own steps are not listed."""
    found: dict[int, Traced] = {}
    waiting = list(results)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Traced) and value.serial not in found:
            found[value.serial] = value
            waiting += value.inputs
    return [found[serial] for serial in sorted(found)]
