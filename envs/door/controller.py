"""The whole-body controller: one quadratic programme over joint velocities every tick."""

from dataclasses import dataclass

import daqp
import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array
from ptme_gym.envs.door.command import CONTROL_RATE, TICKS, HandPath
from ptme_gym.envs.door.robot import SOLES, Talos

# Weights of the costs.
_HAND_POSITION = 1000.0
_HAND_ROTATION = 100.0
_CENTRE_OF_MASS = 300.0
_UPRIGHT = 10.0
_POSTURE = 0.5
_DAMPING = 2.0

_BALANCE_BOX = np.array([0.04, 0.08])  # m, around the middle of the soles
_LIMIT_MARGIN = 0.02  # rad
_MAX_SPEED = 1.5  # rad/s, for joints whose own limit is higher
_APPROACH = 0.3  # share of the distance to a limit that one tick may cover
_RETURN = 0.1  # share of a secondary cost's error that one tick asks back
_MAX_HAND_STEP = 0.06  # m, so that a target out of reach does not outweigh all else
_MAX_HAND_TURN = 0.2  # rad, likewise

_EQUALITY = 5  # daqp's code for a constraint's sense
_WORLD_AXES = pin.ReferenceFrame.LOCAL_WORLD_ALIGNED


@dataclass(frozen=True)
class Trajectory:
    """The controller's output at ticks 0 to ``TICKS``.

    Attributes:
        configurations: Base position, base quaternion and joint angles, a row a tick.
        hand: Where these put the grasp point.
        wrist: Where they put the wrist.
    """

    configurations: Array
    hand: Array
    wrist: Array


class WholeBodyController:
    """Follows a hand path while both feet stay put and the centre of mass stays above them.

    The unknown is one tick's displacement of the floating base and the joints. The controller
    integrates its own model, and the joint motors track the result, so a plan does not depend on
    what the robot touches.
    """

    def __init__(self, talos: Talos) -> None:
        self._model = model = talos.controlled
        self._data = data = model.createData()
        self._rest = talos.rest
        self._hand = model.getFrameId("grasp")
        self._wrist = model.getJointId("arm_right_7_joint")
        self._torso = model.getJointId("torso_2_joint")
        self._feet = [model.frames[model.getFrameId(name)].parentJoint for name in SOLES]

        pin.framesForwardKinematics(model, data, self._rest)
        self.rest_position: Array = data.oMf[self._hand].translation.copy()
        self.rest_rotation: Array = data.oMf[self._hand].rotation.copy()
        self._foot_poses = [data.oMi[foot].copy() for foot in self._feet]
        self._support = np.mean([pose.translation[:2] for pose in self._foot_poses], axis=0)

        self._lowest = model.lowerPositionLimit[7:] + _LIMIT_MARGIN
        self._highest = model.upperPositionLimit[7:] - _LIMIT_MARGIN
        self._max_step = np.minimum(model.velocityLimit[6:], _MAX_SPEED) / CONTROL_RATE
        self._weights = np.repeat(
            [_HAND_POSITION, _HAND_ROTATION, _CENTRE_OF_MASS, _UPRIGHT, _UPRIGHT], [3, 3, 2, 2, 3]
        )
        self._regulariser = np.diag(np.repeat([_DAMPING, _DAMPING + _POSTURE], [6, model.nv - 6]))

    def plan(self, path: HandPath) -> Trajectory:
        """Run the controller from the rest posture to the end of the hold."""
        model, data, n = self._model, self._data, self._model.nv
        configurations = np.empty((TICKS + 1, model.nq))
        hand, wrist = np.empty((2, TICKS + 1, 3))

        # Costs, by row: hand position and rotation, centre of mass, torso tilt, pelvis rotation.
        costs, wanted = np.zeros((13, n)), np.zeros(13)
        costs[10:, 3:6] = np.eye(3)
        # Constraints, by row: the two feet, the centre of mass. daqp takes the bounds on the
        # unknowns themselves first, in the same vectors.
        constraints = np.zeros((14, n))
        lower, upper = np.full(n + 14, -1.0), np.full(n + 14, 1.0)
        sense = np.zeros(n + 14, dtype=np.intc)
        sense[n : n + 12] = _EQUALITY
        # Indexing Pinocchio's containers is slow, and these stay views of `data`.
        torso, wrist_pose = data.oMi[self._torso], data.oMi[self._wrist]
        feet = [
            (foot, data.oMi[foot], goal, slice(6 * i, 6 * i + 6), slice(n + 6 * i, n + 6 * i + 6))
            for i, (foot, goal) in enumerate(zip(self._feet, self._foot_poses, strict=True))
        ]

        q = self._rest
        for tick in range(TICKS + 1):
            # This call also updates the joints' placements and Jacobians.
            costs[6:8] = constraints[12:] = pin.jacobianCenterOfMass(model, data, q, False)[:2]
            pose = pin.updateFramePlacement(model, data, self._hand)
            configurations[tick], hand[tick] = q, pose.translation
            wrist[tick] = wrist_pose.translation
            if tick == TICKS:
                break

            off_centre = self._support - data.com[0][:2]
            costs[:6] = pin.getFrameJacobian(model, data, self._hand, _WORLD_AXES)
            costs[8:10] = pin.getJointJacobian(model, data, self._torso, _WORLD_AXES)[3:5]
            wanted[:3] = _at_most(path.positions[tick + 1] - hand[tick], _MAX_HAND_STEP)
            turn = pin.log3(path.rotations[tick + 1] @ pose.rotation.T)
            wanted[3:6] = _at_most(turn, _MAX_HAND_TURN)
            wanted[6:8] = _APPROACH * off_centre
            up = torso.rotation[:, 2]
            wanted[8:10] = _RETURN * up[1], -_RETURN * up[0]
            wanted[10:] = -2.0 * _RETURN * q[3:6]  # twice a small quaternion is its rotation vector
            weighted = costs.T * self._weights
            hessian = weighted @ costs + self._regulariser
            gradient = -(weighted @ wanted)
            gradient[6:] += _POSTURE * _RETURN * (q[7:] - self._rest[7:])

            for foot, placement, goal, rows, bounds in feet:
                constraints[rows] = pin.getJointJacobian(model, data, foot, pin.LOCAL)
                lower[bounds] = upper[bounds] = pin.log6(placement.actInv(goal)).vector
            lower[-2:] = _APPROACH * (off_centre - _BALANCE_BOX)
            upper[-2:] = _APPROACH * (off_centre + _BALANCE_BOX)
            np.maximum(_APPROACH * (self._lowest - q[7:]), -self._max_step, out=lower[6:n])
            np.minimum(_APPROACH * (self._highest - q[7:]), self._max_step, out=upper[6:n])

            step, _, status, _ = daqp.solve(hessian, gradient, constraints, upper, lower, sense)
            if status > 0:  # with no feasible step, the robot keeps its posture
                q = pin.integrate(model, q, step)
        return Trajectory(configurations, hand, wrist)


def _at_most(vector: Array, length: float) -> Array:
    norm = float(vector @ vector) ** 0.5
    return vector if norm <= length else vector * (length / norm)
