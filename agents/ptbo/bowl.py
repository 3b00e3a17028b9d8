"""The bowl: a cost with one valley, whose floor moves with the task.

    cost = level(t) + exp(depth(t)) * ((1 + q)^power - 1) / power
    q = exp(sharpness(t)) * |axes @ (point - centre(t))|^2

A power of 1 is a parabola, 1/2 a cone, and a negative one a dip in a plain. Each function of the
task, a *head*, is linear plus as many sine waves as the evaluations call for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array

#: The heads that follow those of the centre.
LEVEL, DEPTH, SHARPNESS = -3, -2, -1
# Exponents are cut off here, so that no trial step overflows.
_MAX_EXPONENT = 25.0
#: The power is this minus an exponential, so it stays below.
MAX_POWER = 3.0


class Parameters(NamedTuple):
    """Views of a vector with one value for each parameter."""

    #: (1 + task values, heads): the heads in the middle of the tasks, then their slopes.
    linear: Array
    #: The axes are ``exp(stretches)`` times a unit lower triangle of ``shears``.
    stretches: Array
    shears: Array
    #: One value: the logarithm of ``MAX_POWER - power``.
    shape: Array
    #: (waves, 2 + task values): the amplitudes of a cosine and a sine, then their frequencies.
    waves: Array


class Terms(NamedTuple):
    """The bowl at some points."""

    cost: Array
    q: Array
    offsets: Array
    #: The derivatives of the cost by the point, and by ``axes @ (point - centre)``.
    by_point: Array
    by_offset: Array
    #: Half its second derivative by the latter, along the valley's contours.
    bend: Array
    #: Its derivatives by the depth, the sharpness and the shape.
    by_depth: Array
    by_sharpness: Array
    by_shape: Array


@dataclass(frozen=True)
class Bowl:
    """A bowl's parameters, as one vector."""

    task_dim: int
    dim: int
    values: Array
    #: The head that each wave belongs to.
    owners: Array

    @classmethod
    def plain(cls, task_dim: int, dim: int) -> "Bowl":
        """All zeros, and no waves."""
        size = (task_dim + 1) * (dim + 3) + dim * (dim + 1) // 2 + 1
        return cls(task_dim, dim, np.zeros(size), np.zeros(0, np.int64))

    def split(self, vector: Array | None = None) -> Parameters:
        """Split ``vector``, by default the parameters themselves."""
        vector = self.values if vector is None else vector
        stretches = (self.task_dim + 1) * (self.dim + 3)
        shears = stretches + self.dim
        shape = shears + self.dim * (self.dim - 1) // 2
        return Parameters(
            vector[:stretches].reshape(self.task_dim + 1, -1),
            vector[stretches:shears],
            vector[shears:shape],
            vector[shape : shape + 1],
            vector[shape + 1 :].reshape(-1, self.task_dim + 2),
        )

    def axes(self) -> Array:
        """The matrix that makes the valley round."""
        parts, triangle = self.split(), np.eye(self.dim)
        triangle[np.tri(self.dim, k=-1, dtype=bool)] = parts.shears
        return _exp(parts.stretches)[:, None] * triangle

    def heads(self, tasks: Array) -> Array:
        """For each task the centre, then the level, the depth and the sharpness."""
        parts = self.split()
        phases = (tasks - 0.5) @ parts.waves[:, 2:].T
        waves = np.cos(phases) * parts.waves[:, 0] + np.sin(phases) * parts.waves[:, 1]
        linear = parts.linear[0] + (tasks - 0.5) @ parts.linear[1:]
        return linear + waves @ np.eye(self.dim + 3)[self.owners]

    def terms(self, points: Array, heads: Array) -> Terms:
        """The cost of each point under its row of ``heads``, with derivatives."""
        axes = self.axes()
        power = MAX_POWER - float(_exp(self.split().shape[0]))
        power = power or float(np.finfo(float).eps)  # the formula divides by it
        depth, sharpness = _exp(heads[:, DEPTH]), _exp(heads[:, SHARPNESS])
        offsets = points - heads[:, : self.dim]
        round_offsets = offsets @ axes.T
        q = sharpness * (round_offsets * round_offsets).sum(axis=1)
        logarithm = np.log1p(q)
        rise = np.expm1(power * logarithm)
        height, by_q = depth * rise / power, depth * (rise + 1) / (1 + q)
        by_offset = (2 * by_q * sharpness)[:, None] * round_offsets
        by_shape = (depth * logarithm * (rise + 1) - height) / power * (power - MAX_POWER)
        cost = heads[:, LEVEL] + height
        by_place = by_offset @ axes, by_offset, by_q * sharpness
        return Terms(cost, q, offsets, *by_place, height, by_q * q, by_shape)

    def jacobian(self, tasks: Array, terms: Terms) -> Array:
        """The derivatives of each cost by all parameters. The first are those by the heads."""
        parts, n, centred = self.split(), len(tasks), tasks - 0.5
        by_heads = np.c_[-terms.by_point, np.ones(n), terms.by_depth, terms.by_sharpness]
        rows, columns = np.tril_indices(self.dim, -1)
        phases, by_owner = centred @ parts.waves[:, 2:].T, by_heads[:, self.owners]
        by_waves = np.empty((n, *parts.waves.shape))
        by_waves[..., 0], by_waves[..., 1] = by_owner * np.cos(phases), by_owner * np.sin(phases)
        by_phase = by_waves[..., 0] * parts.waves[:, 1] - by_waves[..., 1] * parts.waves[:, 0]
        by_waves[..., 2:] = by_phase[..., None] * centred[:, None]
        by_slopes = (centred[:, :, None] * by_heads[:, None]).reshape(n, -1)
        by_stretches = terms.by_offset * (terms.offsets @ self.axes().T)
        by_shears = (terms.by_offset * _exp(parts.stretches))[:, rows] * terms.offsets[:, columns]
        by_rest = by_stretches, by_shears, terms.by_shape, by_waves.reshape(n, -1)
        return np.column_stack([by_heads, by_slopes, *by_rest])


def _exp(exponents: Array) -> Array:
    return np.exp(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT))
