"""Write a recorded computation as the body of a C99 function, for one task at a time."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.computation import Computation
from ptme_gym.policy.tracing import ELEMENTWISE, Repetition, Traced, steps_to

# In these, {f} is the ending of math.h's functions for the type {real}.
_EXPRESSIONS = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "minimum": "fmin{f}({}, {})",
    "maximum": "fmax{f}({}, {})",
    "absolute": "fabs{f}({})",
    "greater": "({real})({} > {})",
    "greater_equal": "({real})({} >= {})",
    "equal": "({real})({} == {})",
    "where": "({} != 0 ? {} : {})",
    **{name: name + "{f}({})" for name in ("sqrt", "exp", "log", "tanh", "floor", "rint")},
}
_REDUCTIONS = {"sum": "add", "min": "minimum", "max": "maximum"}
# These only change where a number is read from, and never need an array of their own.
_VIEWS = ("unsqueeze", "take", "look_up")
_INDENT = "    "
# The bytes that an array may be aligned to, and those of the largest single variable.
_ALIGNMENT, _SCALAR = 16, 8

C_TYPES = {np.float32: "float", np.float64: "double"}


def function_body(computation: Computation) -> tuple[str, int]:
    """The statements that fill the array ``solution`` from ``task``, and their variables' bytes."""
    task, solution, outer, inner = computation
    writer = _Writer(inner)
    writer.declare(task)
    with writer.each(task.row_shape) as at:
        writer.say(f"{writer.read(task, at)} = ({writer.real})task[{at[0]}];")
    writer.write([solution])
    with writer.each(solution.row_shape) as at:
        writer.say(f"solution[{at[0]}] = ({C_TYPES[outer]}){writer.read(solution, at)};")
    body = textwrap.indent("\n".join([*writer.tables.values(), "", *writer.lines]), _INDENT)
    return body, writer.n_bytes


def array_bytes(count: int, dtype: Any) -> int:
    """The room that a compiler may give an array on the stack."""
    return _ALIGNMENT * math.ceil(count * np.dtype(dtype).itemsize / _ALIGNMENT)


class _Writer:
    """Gives each value an array on the stack, unless its one use can compute it on the spot."""

    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype
        self.real = C_TYPES[dtype]
        self._ending = "f" if dtype is np.float32 else ""
        #: The size of all variables, if none shares its room with another.
        self.n_bytes = 0
        self.lines: list[str] = []
        self.tables: dict[str, str] = {}
        self._table_names: dict[tuple[str, bytes], str] = {}
        self._arrays: dict[int, str] = {}
        self._numbers, self._depth = count(), 0

    def say(self, statement: str) -> None:
        self.lines.append(_INDENT * self._depth + statement)

    def declare(self, value: Traced) -> None:
        self._arrays[value.serial] = name = f"v{next(self._numbers)}"
        self.say(f"{self.real} {name}[{math.prod(value.row_shape)}];")
        self.n_bytes += array_bytes(math.prod(value.row_shape), self._dtype)

    @contextmanager
    def each(self, shape: Sequence[int]) -> Iterator[list[str]]:
        """Loop over all places in an array of this shape, and give the indices."""
        outer, indices = self._depth, []
        for length in shape:
            indices.append(index := f"i{self._depth}" if length > 1 else "0")
            if length > 1:
                self._open(f"for (long {index} = 0; {index} < {length}; {index}++)")
        yield indices
        while self._depth > outer:
            self._close()

    def write(self, results: Iterable[Traced]) -> None:
        """Compute all that the results need, and an array for each of them."""
        steps = steps_to(results)
        reads = Counter({value.serial: 2 for value in results})
        for value in steps:
            for source in value.inputs:
                if isinstance(source, Traced):
                    reads[source.serial] += 1 if _reads_once(value, source) else 2
        wanted = {value.serial for value in results}
        for value in steps:
            if value.operation == "loop":
                self._loop(value, value.detail)
            elif value.operation == "result":
                state = value.inputs[0].detail.state
                self._arrays[value.serial] = self._arrays[state[value.detail].serial]
            elif value.operation == "input" or (
                value.operation in _VIEWS and value.serial not in wanted
            ):
                continue
            elif value.operation not in ELEMENTWISE or reads[value.serial] > 1:
                self._compute(value)

    def read(self, value: Traced | Array, at: Sequence[str]) -> str:
        """The expression for one number of a value, which is broadcast to the indices ``at``."""
        shape = value.row_shape if isinstance(value, Traced) else value.shape
        shape = shape[max(0, len(shape) - len(at)) :]  # a constant may have an axis for the batch
        at = at[len(at) - len(shape) :]
        at = [index if length > 1 else "0" for index, length in zip(at, shape, strict=True)]
        if isinstance(value, Traced) and value.serial not in self._arrays:
            return self._expression(value, at)
        if isinstance(value, Traced):
            return f"{self._arrays[value.serial]}[{_flat(at, shape)}]"
        if (value == value.flat[0]).all() or value.size == 1:
            return self._literal(value.flat[0])
        return f"{self._table(self.real, value)}[{_flat(at, shape)}]"

    def _expression(self, value: Traced, at: list[str]) -> str:
        source = value.inputs[-1]
        match value.operation:
            case "unsqueeze":
                return self.read(source, at[: value.detail] + at[value.detail + 1 :])
            case "take" if (np.diff(value.detail) == 1).all():
                return self.read(source, [_shifted(at[0], value.detail[0])])
            case "take":
                return self.read(source, [f"{self._table('long', value.detail)}[{at[0]}]"])
            case "look_up":
                rank = len(source.row_shape)
                row = f"(long){self.read(source, at[:rank])}"
                table = value.inputs[0]
                return f"{self._table(self.real, table)}[{_flat([row, *at[rank:]], table.shape)}]"
        return self._apply(value.operation, *(self.read(one, at) for one in value.inputs))

    def _apply(self, operation: str, *arguments: str) -> str:
        return _EXPRESSIONS[operation].format(*arguments, f=self._ending, real=self.real)

    def _compute(self, value: Traced) -> None:
        self.declare(value)
        source = value.inputs[0]
        if value.operation == "concatenate":
            start = 0
            for part in value.inputs:
                with self.each(part.row_shape) as at:
                    place = _shifted(at[0], start)
                    self.say(f"{self.read(value, [place])} = {self.read(part, at)};")
                start += part.row_shape[0]
        elif value.operation == "matmul":
            with self.each(value.row_shape) as at:
                self.say(f"{self.read(value, at)} = 0;")
            with self.each(value.inputs[1].shape) as at:  # compilers vectorise this order of loops
                term = f"{self.read(source, at[:1])} * {self.read(value.inputs[1], at)}"
                self.say(f"{self.read(value, at[1:])} += {term};")
        elif value.operation in (*_REDUCTIONS, "argmax"):
            with self.each(value.row_shape) as at:
                self._reduce(value, source, at)
        else:
            with self.each(value.row_shape) as at:
                self.say(f"{self.read(value, at)} = {self._expression(value, at)};")

    def _reduce(self, value: Traced, source: Traced, at: list[str]) -> None:
        axis, result = value.detail, self.read(value, at)
        start = {"sum": 0.0, "min": math.inf}.get(value.operation, -math.inf)
        self._open("")
        self.say(f"{self.real} so_far = {self._literal(start)};")
        if value.operation == "argmax":
            self.say(f"{result} = 0;")
        with self.each([source.row_shape[axis]]) as (index,):
            self.say(f"const {self.real} x = {self.read(source, [*at[:axis], index, *at[axis:]])};")
            if value.operation == "argmax":
                self.say(f"if (x > so_far) {{ so_far = x; {result} = ({self.real}){index}; }}")
            else:
                self.say(f"so_far = {self._apply(_REDUCTIONS[value.operation], 'so_far', 'x')};")
        if value.operation != "argmax":
            self.say(f"{result} = so_far;")
        self._close()

    def _loop(self, value: Traced, loop: Repetition) -> None:
        for entry, first in zip(loop.state, value.inputs, strict=True):
            self.declare(entry)
            self._copy(first, entry)
        index, done = f"i{self._depth}", self.read(loop.state[loop.done], [])
        self._open(f"for (long {index} = 0; {index} < {loop.most} && {done} == 0; {index}++)")
        self.write(loop.updates.values())
        for place, new in loop.updates.items():
            self._copy(new, loop.state[place])
        self._close()

    def _copy(self, source: Traced, target: Traced) -> None:
        with self.each(target.row_shape) as at:
            self.say(f"{self.read(target, at)} = {self.read(source, at)};")

    def _open(self, head: str) -> None:
        self.say(f"{head} {{".lstrip())
        self.n_bytes += _SCALAR if head else 2 * _SCALAR  # a loop's index, or a reduction's two
        self._depth += 1

    def _close(self) -> None:
        self._depth -= 1
        self.say("}")

    def _literal(self, number: float) -> str:
        """With the fewest digits that give this number again."""
        rounded = self._dtype(number)
        if np.isfinite(rounded):
            return f"{rounded!s}{self._ending}"
        return f"({self.real})" + (
            "NAN" if np.isnan(rounded) else "-" * int(number < 0) + "INFINITY"
        )

    def _table(self, kind: str, values: Array) -> str:
        """The name of a constant array."""
        name = self._table_names.setdefault((kind, values.tobytes()), f"c{len(self._table_names)}")
        if name not in self.tables:
            numbers = list(
                map(self._literal if kind == self.real else str, values.ravel().tolist())
            )
            rows = (", ".join(numbers[at : at + 6]) for at in range(0, len(numbers), 6))
            content = textwrap.indent(",\n".join(rows), _INDENT)
            self.tables[name] = f"static const {kind} {name}[{len(numbers)}] = {{\n{content}\n}};"
        return name


def _reads_once(value: Traced, source: Traced) -> bool:
    """Whether computing ``value`` reads each number of ``source`` just once."""
    if value.operation in ELEMENTWISE:
        return value.row_shape == source.row_shape
    return value.operation not in (*_VIEWS, "matmul")


def _shifted(index: str, start: int) -> str:
    return f"({index} + {start})" if start else index


def _flat(at: Sequence[str], shape: Sequence[int]) -> str:
    """The place in a flat array that these indices have."""
    terms = []
    for axis, index in enumerate(at):
        if index != "0":
            stride = math.prod(shape[axis + 1 :])
            terms.append(index if stride == 1 else f"{index} * {stride}")
    return " + ".join(terms) or "0"
