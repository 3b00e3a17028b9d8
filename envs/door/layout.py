"""The door's dimensions and where a task puts it. Lengths are in metres.

The door's frame has its origin at the foot of the hinge, x along the panel, y towards the robot
and z up. Pulling turns it anticlockwise, seen from above.
"""

from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array


class Box(NamedTuple):
    """A box aligned with the door's frame."""

    centre: tuple[float, float, float]
    half_size: tuple[float, float, float]


WIDTH = 0.54
HANDLE = (0.46, 0.12, 1.0)
BAR_LENGTH = 0.3
BAR_RADIUS = 0.015
PANEL = Box((WIDTH / 2, 0.0, 1.01), (WIDTH / 2, 0.02, 0.99))
POSTS = tuple(
    Box((HANDLE[0], HANDLE[1] / 2, HANDLE[2] + height), (0.008, HANDLE[1] / 2, 0.008))
    for height in (-0.14, 0.14)
)

MASS = 10.0
HINGE_DAMPING = 2.0  # N m s
HINGE_FRICTION = 0.5  # N m
MAX_ANGLE = np.pi / 2


def rotation_z(angle: float) -> Array:
    """The matrix of a rotation about the vertical."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def hinge_position(task: Array) -> Array:
    """The foot of the hinge in the world."""
    return np.array([task[0], task[1], 0.0])


def handle_position(task: Array) -> Array:
    """The middle of the handle in the world, with the door shut."""
    return hinge_position(task) + rotation_z(task[2]) @ HANDLE


def distance_to(box: Box, points: Array, task: Array) -> Array:
    """The distance from world points, shape (..., 3), to a part of the shut door."""
    local = (points - hinge_position(task)) @ rotation_z(task[2])
    outside = np.maximum(np.abs(local - box.centre) - box.half_size, 0.0)
    return np.sqrt((outside * outside).sum(axis=-1))


HANDLE_BOUNDS = Box(
    (HANDLE[0], (HANDLE[1] + BAR_RADIUS) / 2, HANDLE[2]),
    (BAR_RADIUS, (HANDLE[1] + BAR_RADIUS) / 2, BAR_LENGTH / 2),
)
"""Encloses the bar and its posts."""
