"""Named boxes, and the conversion between their own units and the unit cube."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError

BoundsLike = Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | Array

# Values that went through float32 may lie this far outside a bound, relative to its size.
_ROUNDING = 2e-7


class Bounds:
    """A box with named sides. ``kind`` is what messages call a point of it, such as "task"."""

    def __init__(
        self,
        kind: str,
        bounds: "BoundsLike | Bounds",
        units: Mapping[str, str] | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        if isinstance(bounds, Bounds):
            units = {**bounds.units, **(units or {})}
            bounds = bounds.as_dict()
        pairs = _named_pairs(kind, bounds)
        self.kind = kind
        self.names = tuple(pairs)
        self.units: dict[str, str] = {
            name: str(units[name]) for name in pairs if units and name in units
        }
        self.low, self.high = np.array(list(pairs.values())).T.copy()
        self.width = self.high - self.low
        self.shape = (len(pairs),) if shape is None else tuple(shape)
        self._slack = _ROUNDING * np.maximum(np.abs(self.low), np.abs(self.high))
        self._is_unit = not self.low.any() and bool((self.high == 1).all())

    @classmethod
    def of_box(cls, kind: str, box: Box) -> "Bounds":
        """The bounds of a Gymnasium space."""
        return cls(kind, np.column_stack([box.low.ravel(), box.high.ravel()]), shape=box.shape)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(self.as_dict())

    def as_dict(self) -> dict[str, tuple[float, float]]:
        """``{name: (low, high)}``."""
        sides = zip(self.names, self.low.tolist(), self.high.tolist(), strict=True)
        return {name: (low, high) for name, low, high in sides}

    def box(self) -> Box:
        """The float32 Gymnasium space with these bounds."""
        low, high = (side.reshape(self.shape).astype(np.float32) for side in (self.low, self.high))
        return Box(low, high, dtype=np.float32)

    def label(self, index: int) -> str:
        """An axis label such as ``distance (m)``."""
        name = self.names[index]
        return f"{name} ({self.units[name]})" if name in self.units else name

    def describe(self, point: Array) -> str:
        """``name=value`` for each side, with every digit."""
        return ", ".join(f"{n}={v!r}" for n, v in zip(self.names, point.tolist(), strict=True))

    def to_unit(self, points: Array) -> Array:
        """Map points of the box onto the unit cube."""
        return points if self._is_unit else (points - self.low) / self.width

    def from_unit(self, points: Array) -> Array:
        """Map points of the unit cube onto the box, clipping any that lie outside."""
        return self.clip(points if self._is_unit else self.low + points * self.width)

    def clip(self, points: Array) -> Array:
        """The nearest points of the box."""
        if self._is_unit:
            return points.clip(0.0, 1.0)
        return np.minimum(np.maximum(points, self.low), self.high)

    def outside(self, points: Array) -> Array:
        """Which values lie outside their bounds by more than rounding, or are NaN."""
        return ~((points >= self.low - self._slack) & (points <= self.high + self._slack))

    def rows(self, values: Any, *, clip: bool = False) -> tuple[Array, bool]:
        """Check one point or a batch. Return a new (n, d) array, and whether it was one point.

        A value outside the box is an error unless ``clip`` is set. NaN always is.
        """
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise UsageError(f"A {self.kind} has {list(self.names)}, got {list(values)}.")
            values = as_floats(f"The {self.kind}", [values[name] for name in self.names]).T
        points = as_floats(f"The {self.kind}", values)
        single = points.shape == self.shape or (points.ndim == 0 and len(self) == 1)
        if not single and (points.ndim == 0 or points.shape[1:] != self.shape):
            batch = ", ".join(["n", *map(str, self.shape)])
            raise UsageError(
                f"The {self.kind} has shape {points.shape}; give shape {self.shape} for one "
                f"or ({batch}) for a batch."
            )
        points = points.reshape(-1, len(self))
        bad = np.isnan(points) if clip else self.outside(points)
        if bad.any():
            row, side = np.argwhere(bad)[0]
            value = points[row, side]
            cause = "NaN" if np.isnan(value) else f"{value:.10g}, out of bounds"
            raise UsageError(
                f"{self.names[side]} of the {self.kind}{'' if single else f' in row {row}'} is "
                f"{cause}: give a number from {self.low[side]:.10g} to {self.high[side]:.10g}."
            )
        return self.clip(points), single

    def one(self, values: Any, *, clip: bool = False) -> Array:
        """Check exactly one point, and return it as a (d,) array."""
        points, single = self.rows(values, clip=clip)
        if not single:
            raise UsageError(
                f"The {self.kind} has shape {np.shape(values)}; give one, of shape {self.shape}."
            )
        return points[0]


def _named_pairs(kind: str, bounds: Any) -> dict[str, Array]:
    form = f"{kind}_bounds must be {{name: (low, high)}} or a list of (low, high)"
    if not isinstance(bounds, Mapping):
        if isinstance(bounds, str) or not hasattr(bounds, "__iter__"):
            raise UsageError(f"{form}, got {bounds!r}.")
        bounds = {f"{kind}_{index}": pair for index, pair in enumerate(bounds)}
    if not bounds:
        raise UsageError(f"{form}, with at least one entry.")
    pairs = {}
    for name, pair in bounds.items():
        sides = as_floats(f"The bounds of {name}", pair)
        if not isinstance(name, str) or not name.strip() or sides.shape != (2,):
            raise UsageError(f"{form}, got {name!r}: {pair!r}.")
        if not (np.isfinite(sides).all() and 0 < sides[1] - sides[0] < np.inf):
            raise UsageError(f"The bounds of {name} must be finite with low < high, got {pair!r}.")
        pairs[name] = sides
    return pairs
