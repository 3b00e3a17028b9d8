"""The worst and best fitness that Arm can reach on a task, from the geometry of its reach.

On the edge of the region that the tip can reach, the first joints are all at one limit, one joint
is free, and the rest are all straight or all at the other limit (as for a Dubins car). Turning the
free joint sweeps a circular arc, so the edge is made of 4n arcs. Points are complex numbers.
"""

from functools import lru_cache

import numpy as np

from ptme_gym.core.checks import Array

TARGET = 0.5 + 0.5j
_TABLE_SIDE = 129
# Interpolation is poor where the distance has its kink at 0, so this band is computed exactly.
_EXACT_BAND = 0.015


def fitness_bounds(tasks: Array, n_joints: int) -> tuple[Array, Array]:
    """The worst and best fitness of each task."""
    position = tasks * (_TABLE_SIDE - 1)
    corner = np.minimum(position.astype(np.intp), _TABLE_SIDE - 2)
    u, v = (position - corner).T
    index = corner[:, 0] * _TABLE_SIDE + corner[:, 1]

    def interpolate(table: Array) -> Array:
        low = table.take(index) * (1 - v) + table.take(index + 1) * v
        high = table.take(index + _TABLE_SIDE) * (1 - v) + table.take(index + _TABLE_SIDE + 1) * v
        return low * (1 - u) + high * u

    farthest, nearest = map(interpolate, _tables(n_joints))
    close = np.flatnonzero(np.abs(nearest) < _EXACT_BAND)
    for rows in np.array_split(close, 1 + len(close) * n_joints // 20_000):
        nearest[rows] = _distances(tasks[rows, 0], tasks[rows, 1:], n_joints)[1][:, 0]
    return np.exp(-farthest), np.exp(-np.maximum(nearest, 0.0))


@lru_cache(maxsize=8)
def _tables(n_joints: int) -> tuple[Array, Array]:
    side = np.linspace(0, 1, _TABLE_SIDE)
    parts = [_distances(ranges, side[None], n_joints) for ranges in np.array_split(side, 32)]
    return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])


def _arcs(limits: Array, n_joints: int) -> tuple[Array, Array]:
    """For an arm of length 1: each arc's centre, and the vector from there to the arc's middle."""
    turned = np.exp(1j * limits[:, None] * np.arange(n_joints))  # the heading after k full turns
    centres = (turned.cumsum(axis=1) - 1) / n_joints
    straight = turned * np.arange(n_joints, 0, -1) / n_joints
    curled = turned * turned.conj().cumsum(axis=1)[:, ::-1] / n_joints
    centres, spokes = np.hstack([centres, centres]), np.hstack([straight, curled])
    return np.hstack([centres, centres.conj()]), np.hstack([spokes, spokes.conj()])


def _distances(joint_ranges: Array, lengths: Array, n_joints: int) -> tuple[Array, Array]:
    """The greatest and least distance to the target; the least is negative if it is in reach.

    ``joint_ranges`` has shape (m,), and ``lengths`` (m, k) or (1, k).
    """
    limits = np.pi * joint_ranges / n_joints
    centres, spokes = _arcs(limits, n_joints)
    radii = np.abs(spokes)
    facing = spokes.conj() / radii

    # The target from each centre, in a frame where the arc's middle lies along +x.
    seen = (TARGET - lengths[:, :, None] * centres[:, None, :]) * facing[:, None, :]
    x, y, reach = seen.real, np.abs(seen.imag), np.abs(seen)
    cos, sin = np.cos(limits)[:, None, None], np.sin(limits)[:, None, None]
    radius = lengths[:, :, None] * radii[:, None, :]
    towards = np.where(x >= reach * cos, reach, x * cos + y * sin)
    away = np.where(-x >= reach * cos, reach, y * sin - x * cos)
    squares = reach**2 + radius**2
    farthest = np.sqrt((squares + 2 * radius * away).max(axis=2))
    nearest = np.sqrt(np.maximum((squares - 2 * radius * towards).min(axis=2), 0.0))

    # The target is in reach if it lies between two points where the arcs cross its ray.
    direction = TARGET / abs(TARGET)
    along = centres * direction.conjugate()
    chord = radii**2 - along.imag**2
    crossings = along.real + np.sqrt(np.maximum(chord, 0.0)) * np.array([-1, 1])[:, None, None]
    on_arc = ((crossings * direction - centres) * facing).real >= radii * cos[:, 0]
    on_arc &= (chord >= 0) & (crossings > 0)
    inner = np.where(on_arc, crossings, 1e9).min(axis=(0, 2))[:, None]
    outer = np.where(on_arc, crossings, 0.0).max(axis=(0, 2))[:, None]
    inside = (lengths * inner < abs(TARGET)) & (abs(TARGET) < lengths * outer)
    return farthest, np.where(inside, -nearest, nearest)
