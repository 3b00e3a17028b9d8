"""What a solution asks of the hand over time: reach, close the gripper, pull, hold."""

from dataclasses import dataclass

import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array
from ptme_gym.envs.door.layout import handle_position, rotation_z

CONTROL_RATE = 20  # Hz
REACH, CLOSE, PULL, HOLD = (round(CONTROL_RATE * seconds) for seconds in (3.0, 1.0, 2.0, 0.5))
TICKS = REACH + CLOSE + PULL + HOLD
GRIPPER_CLOSED = -0.8  # rad

# The gripper's frame at yaw 0 and roll 0: fingers (its -z) along +x, closing (its y) vertically.
_LEVEL_GRIPPER = np.array([[0.0, 0.0, -1.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


def _minimum_jerk(start: int, ticks: int) -> Array:
    """Progress from 0 to 1 through one phase, at every tick of the episode."""
    s = np.clip((np.arange(TICKS + 1) - start) / ticks, 0.0, 1.0)
    return s**3 * (10.0 - 15.0 * s + 6.0 * s**2)


_REACHING = _minimum_jerk(0, REACH)
_PULLING = _minimum_jerk(REACH + CLOSE, PULL)
GRIPPER_ANGLES = GRIPPER_CLOSED * _minimum_jerk(REACH, CLOSE)


@dataclass(frozen=True)
class HandPath:
    """The wanted pose of the grasp point at ticks 0 to ``TICKS``, in the world."""

    positions: Array
    rotations: Array


def hand_path(solution: Array, task: Array, position: Array, rotation: Array) -> HandPath:
    """Turn a solution into straight, minimum-jerk moves from the hand's pose at rest."""
    offset, yaw, roll, pull, turn = solution[:3], *solution[3:5], solution[5:8], solution[8]
    reach = handle_position(task) + offset - position
    positions = position + np.outer(_REACHING, reach) + np.outer(_PULLING, pull)

    grasping = rotation_z(yaw) @ pin.rpy.rpyToMatrix(roll, 0.0, 0.0) @ _LEVEL_GRIPPER
    swing = _rotations(pin.log3(grasping @ rotation.T), _REACHING)
    return HandPath(positions, _rotations(np.array([0.0, 0.0, turn]), _PULLING) @ swing @ rotation)


def _rotations(vector: Array, fractions: Array) -> Array:
    """Rotation matrices for fractions of one rotation vector (Rodrigues' formula)."""
    angle = float(np.linalg.norm(vector))
    cross = pin.skew(vector / angle if angle > 0.0 else vector)
    angles = (angle * fractions)[:, None, None]
    return np.eye(3) + np.sin(angles) * cross + (1.0 - np.cos(angles)) * (cross @ cross)
