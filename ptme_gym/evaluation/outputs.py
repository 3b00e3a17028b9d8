"""A fitness's named outputs: which one is the objective, and which have limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.core.checks import MAX_OUTPUTS, REAL_KINDS, Array, as_floats, plain_numbers
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.ids import NO_ID
from ptme_gym.spaces.codes import listed

#: The objective's name, unless the problem gives it another.
FITNESS = "fitness"


@dataclass(slots=True)
class Outcomes:
    """What some evaluations gave, in own units. A fitness of NaN marks a failed one.

    An output has the shape (n,) or (n, length), and NaN where an evaluation did not give it. One
    that lacks the objective or a limited output has failed, and keeps the outputs that it gave.
    """

    fitness: Array
    outputs: dict[str, Array] = field(default_factory=dict)
    #: The id of each, if any has one yet.
    ids: Array | None = None
    #: Why each failed, or "", if any reason is known.
    reasons: Array | None = None

    def __len__(self) -> int:
        return len(self.fitness)

    def __getitem__(self, rows: Any) -> "Outcomes":
        return Outcomes(
            self.fitness[rows],
            {name: values[rows] for name, values in self.outputs.items()},
            None if self.ids is None else self.ids[rows],
            None if self.reasons is None else self.reasons[rows],
        )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each output in one evaluation."""
        return {name: values.shape[1:] for name, values in self.outputs.items()}

    @classmethod
    def failed(cls, count: int, reason: str, first_id: int = NO_ID) -> "Outcomes":
        """The failed evaluations of one call."""
        ids = np.array([first_id] + [NO_ID] * (count - 1), np.int64)
        return cls(np.full(count, np.nan), {}, ids, np.array([reason] * count, object))

    @classmethod
    def joined(cls, pieces: Sequence["Outcomes"]) -> "Outcomes":
        """The rows of all pieces, in order."""
        shapes: dict[str, tuple[int, ...]] = {}
        for piece in pieces:
            shapes = merged_shapes(shapes, piece.shapes)
        outputs = {
            name: np.concatenate([piece.output(name, shape) for piece in pieces])
            for name, shape in shapes.items()
        }
        fitness = np.concatenate([np.empty(0), *(piece.fitness for piece in pieces)])
        ids = reasons = None
        if any(piece.ids is not None for piece in pieces):
            ids = np.concatenate([piece.all_ids() for piece in pieces])
        if any(piece.reasons is not None for piece in pieces):
            reasons = np.concatenate([piece.all_reasons() for piece in pieces])
        return cls(fitness, outputs, ids, reasons)

    def all_ids(self) -> Array:
        """The ``ids``, with ``NO_ID`` where there is none."""
        return np.full(len(self), NO_ID, np.int64) if self.ids is None else self.ids

    def all_reasons(self) -> Array:
        """The ``reasons``, with "" where there is none."""
        return np.full(len(self), "", object) if self.reasons is None else self.reasons

    def output(self, name: str, shape: tuple[int, ...] = ()) -> Array:
        """An output, or NaN of that shape for each row if no row has it."""
        return self.outputs[name] if name in self.outputs else np.full((len(self), *shape), np.nan)


def merged_shapes(
    known: Mapping[str, tuple[int, ...]], new: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """The shapes of all outputs. One that changes its length is refused."""
    for name, shape in new.items():
        if known.get(name, shape) != shape:
            now, before = (f"{s[0]} values" if s else "one value" for s in (shape, known[name]))
            raise UsageError(
                f"The output {name} has changed its length, from {before} to {now}. Give it the "
                "same length every time, or sum it up in one number, such as its maximum."
            )
    return {**known, **new}


class Limit(NamedTuple):
    """One end of one output, or of one entry of a vector."""

    output: str
    entry: int | None
    is_upper: bool
    value: float

    def __str__(self) -> str:
        entry = "" if self.entry is None else f"[{self.entry}]"
        return f"{self.output}{entry} {'<=' if self.is_upper else '>='} {self.value:.10g}"


class OutputSpec:
    """A problem's ``objective`` and ``constraints``.

    Attributes:
        is_named: Whether the problem names any output. If not, its fitness may be a bare number.
        limits: The lowest and the highest value of each limited output; infinite for none.
    """

    def __init__(self, objective: Any = None, constraints: Any = None, units: Any = None) -> None:
        if constraints is not None and not isinstance(constraints, Mapping):
            raise UsageError(
                "constraints must be {output's name: (low, high)}, got "
                f"{constraints!r:.80}. A Linear belongs in linear_constraints."
            )
        self.objective = FITNESS if objective is None else objective
        for name in (self.objective, *(constraints or ())):
            if not (isinstance(name, str) and name.strip()):
                raise UsageError(f"objective and constraints name outputs, got {name!r:.80}.")
        self.limits = {name: _limits(name, pair) for name, pair in (constraints or {}).items()}
        self.used = tuple(dict.fromkeys([self.objective, *self.limits]))
        self.units = {name: str(units[name]) for name in self.used if name in (units or ())}
        self.is_named = objective is not None or bool(self.limits)

    def to_json(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values; none for a bare fitness."""
        limits = {
            name: [np.where(np.isinf(end), None, end).tolist() for end in ends]  # type: ignore[call-overload]
            for name, ends in self.limits.items()
        }
        return {"objective": self.objective, "constraints": limits} if self.is_named else {}

    def read(self, given: Mapping[Any, Any], count: int | None) -> Outcomes:
        """Check the outputs of ``count`` evaluations; None stands for one, without a batch axis."""
        for name in self.used:
            if name not in given:
                raise self.missing(name, [str(other) for other in given])
        outputs, failed = {}, np.zeros(1 if count is None else count, bool)
        for name, value in given.items():
            values = _column(name, value, count)
            if name == self.objective or name in self.limits:
                failed |= ~np.isfinite(values).reshape(len(failed), -1).all(axis=1)
            if not np.isnan(values).all():  # a lone NaN may stand for a vector
                self._require_fitting(name, values.shape[1:])
                outputs[name] = values
        if sum(values[0].size for values in outputs.values()) > MAX_OUTPUTS:
            raise UsageError(f"The outputs hold over {MAX_OUTPUTS:,} numbers: return fewer.")
        return Outcomes(np.where(failed, np.nan, outputs.get(self.objective, np.nan)), outputs)

    def values(self, results: Outcomes) -> Array:
        """The objective and each limited output, side by side."""
        objective = results.outputs.get(self.objective, results.fitness)
        limited = [results.output(name) for name in self.used[1:]]
        return np.column_stack([objective, *limited])

    def constraints(self, results: Outcomes) -> Array:
        """A column for each limit: how far each row is past it, in own units. Up to 0 keeps it."""
        columns = [
            sign * (values[:, entries] - limit)
            for _, values, entries, sign, limit in self._ends(results)
        ]
        return np.hstack([np.empty((len(results), 0)), *columns])

    def describe(self, results: Outcomes) -> list[Limit]:
        """What each column of ``constraints`` stands for."""
        return [
            Limit(name, entry if values.shape[1] > 1 else None, sign > 0, end)
            for name, values, entries, sign, limit in self._ends(results)
            for entry, end in zip(entries.tolist(), limit.tolist(), strict=True)
        ]

    def feasible(self, results: Outcomes) -> Array:
        """Which evaluations did not fail, and keep every limit."""
        return ~np.isnan(results.fitness) & (self.constraints(results) <= 0).all(axis=1)

    def violation(self, results: Outcomes) -> Array:
        """The sum of all excesses over limits, each in its own unit."""
        if not self.limits:  # every step of every environment comes here
            return np.zeros(len(results))
        return np.maximum(self.constraints(results), 0.0).sum(axis=1)

    def missing(self, name: str, given: list[str]) -> UsageError:
        """The error for an output that is not among those given."""
        if name == FITNESS:
            mend = "Say which is the fitness: Problem(..., objective=name)."
        elif near := get_close_matches(name, set(given) - set(self.used), n=1):
            mend = f"Is {near[0]!r} a misspelling of it?"
        else:
            mend = "Give it every time, as NaN if the evaluation failed."
        return UsageError(f"The output {name!r} is missing among {listed(given) or 'none'}. {mend}")

    def _ends(self, results: Outcomes) -> Iterator[tuple[str, Array, Array, float, Array]]:
        """Each end of a limited output: its values, the entries that it limits, sign and limits."""
        for name, ends in self.limits.items():
            values = results.output(name, ends[0].shape)
            values = values if values.ndim > 1 else values[:, None]
            for sign, end in zip((-1.0, 1.0), ends, strict=True):
                limit = np.broadcast_to(end, values.shape[1:])
                entries = np.flatnonzero(np.isfinite(limit))
                yield name, values, entries, sign, limit[entries]

    def _require_fitting(self, name: str, shape: tuple[int, ...]) -> None:
        size = shape[0] if shape else 1
        if name == self.objective and shape:
            raise UsageError(f"The objective {name} has {size} values: make it one number.")
        if name in self.limits and (n_limits := self.limits[name][0].size) not in (1, size):
            raise UsageError(
                f"The output {name} has {size} values and {n_limits} limits: give one limit for "
                "all, or one for each."
            )


def _column(name: Any, value: Any, count: int | None) -> Array:
    """One output as (n,) or (n, length)."""
    try:
        values = plain_numbers(np.nan if value is None else value)
    except ValueError:
        raise UsageError(f"The output {name} changes its length: give each row the same.") from None
    if not isinstance(name, str) or values.dtype.kind not in REAL_KINDS:
        raise UsageError(
            f"The output {name!r} is {value!r:.60}: an output has a text as its name, and is a "
            "number or a vector of numbers."
        )
    values = values.astype(np.float64)
    if count is None or (count == 1 and values.shape[:1] != (1,)):
        values = values[None]
    elif values.ndim == 0 and np.isnan(values):
        values = np.full(count, np.nan)
    if values.shape[:1] != (count or 1,) or values.ndim > 2 or not values.size:
        wanted = "a number or a vector" if count is None else f"({count},) or ({count}, length)"
        raise UsageError(f"The output {name} has shape {np.shape(value)}: give {wanted}.")
    return values[:, 0] if values.shape[1:] == (1,) else values


def _limits(name: str, pair: Any) -> tuple[Array, Array]:
    form = f"The limits of {name} must be (low, high), with None for an open end"
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise UsageError(f"{form}; got {pair!r}.")
    ends = []
    for end, open_end in zip(pair, (-np.inf, np.inf), strict=True):
        if isinstance(end, list | tuple):
            end = [open_end if entry is None else entry for entry in end]
        ends.append(as_floats(f"The limits of {name}", open_end if end is None else end))
    if max(end.ndim for end in ends) > 1 or len({end.size for end in ends} - {1}) > 1:
        raise UsageError(f"{form}, each a number or one for each entry; got {pair!r}.")
    low, high = np.broadcast_arrays(*ends)
    if (np.isfinite(low) & (low == high)).any():
        raise UsageError(
            f"No evaluation would meet the equality on the output {name} exactly. Give it a band: "
            "(target - tolerance, target + tolerance)."
        )
    if not (low < high).all() or (np.isinf(low) & np.isinf(high)).all():
        raise UsageError(f"{form}, low < high and at least one of them a number; got {pair!r}.")
    return low.copy(), high.copy()
