"""The physics: a floating-base Talos, the ground and a hinged door in PyBullet."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array
from ptme_gym.envs.door import layout
from ptme_gym.envs.door.bullet import Client
from ptme_gym.envs.door.command import CONTROL_RATE
from ptme_gym.envs.door.robot import FINGERS, SOLES, Talos

STEPS_PER_TICK = 4
PHYSICS_RATE = CONTROL_RATE * STEPS_PER_TICK  # Hz
SOLVER_ITERATIONS = 20

_MOTOR_GAIN = 0.2  # share of a joint's position error that its motor removes in one step
# Below the shoulder's and elbow's own limits, so that an arm that meets the shut door gives way
# sooner than it topples the robot. Holding the arm out straight takes under 30 N m.
_ARM_TORQUE = 35.0  # N m
_FINGER_TORQUE = 4.0  # N m
# Added to each link's inertia, in kg m^2, for the geared rotor that drives it. The SRDF gives
# 1e-5 kg m^2 behind a 100:1 gear. Bullet's iterative solver also needs far fewer passes with it.
_ROTOR_INERTIA = 0.1
_FINGER_ROTOR_INERTIA = 0.005
_SOLE_HALF_SIZE = (0.105, 0.065, 0.01)

# The links that can push the door. Any other part of the robot that meets it is a foul.
_TOUCHING = ("arm_right_4", "arm_right_5", "arm_right_7", "gripper_right")
_HINGE, _HANDLE = 0, 1  # links of the door
_GROUND_GROUP, _DOOR_GROUP, _ROBOT_GROUP = 1, 2, 4
_UNROTATED = (0.0, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class _Link:
    """One rigid body of the robot, in the terms of ``createMultiBody``."""

    name: str
    parent: int
    placement: Array  # position and quaternion, in the parent's frame
    axis: Array
    limits: tuple[float, float]
    torque: float
    mass: float
    principal_frame: Any
    inertia: Array
    hull: list[list[float]] | None


class Scene:
    """One physics client, and the world of the current episode in it.

    Every episode gets a newly built world. Restoring a saved state instead leaves traces of
    earlier episodes in Bullet's contact caches, and results would depend on their order.
    """

    def __init__(self, talos: Talos) -> None:
        model = talos.simulated
        self._bullet = Client()
        self._links = [_describe_link(talos, joint) for joint in range(1, model.njoints)]
        self._torques = [link.torque for link in self._links[1:]]
        self._joints = list(range(len(self._torques)))
        self._gains = [_MOTOR_GAIN] * len(self._joints)
        soles = [model.frames[model.getFrameId(name)] for name in SOLES]
        self._soles = {sole.parentJoint - 2: sole.placement.translation for sole in soles}
        self._to_base = self._links[0].principal_frame.inverse()
        self._robot = self._door = -1

    def close(self) -> None:
        """Disconnect the physics client."""
        self._bullet.close()

    def start(self, task: Array, configuration: Array, following: Array) -> None:
        """Build the world, with the robot on its way to ``following`` one tick later."""
        bullet = self._bullet
        bullet.resetSimulation()
        bullet.setGravity(0.0, 0.0, -9.81)
        bullet.setPhysicsEngineParameter(
            fixedTimeStep=1.0 / PHYSICS_RATE,
            numSolverIterations=SOLVER_ITERATIONS,
            enableConeFriction=0,  # a friction pyramid is cheaper
            deterministicOverlappingPairs=1,
        )
        self._add_ground()
        self._add_door(task)
        self._add_robot()

        now, then = (
            pin.XYZQUATToSE3(q[:7]) * self._links[0].principal_frame
            for q in (configuration, following)
        )
        pose = pin.SE3ToXYZQUAT(now)
        bullet.resetBasePositionAndOrientation(self._robot, pose[:3], pose[3:])
        bullet.resetBaseVelocity(
            self._robot,
            (then.translation - now.translation) * CONTROL_RATE,
            pin.log3(then.rotation @ now.rotation.T) * CONTROL_RATE,
        )
        speeds = (following - configuration)[7:] * CONTROL_RATE
        for joint in self._joints:
            bullet.resetJointState(self._robot, joint, configuration[7 + joint], speeds[joint])

    def track(self, configuration: Array, following: Array) -> None:
        """Simulate one control tick, in which the motors' targets move between two postures."""
        bullet, change = self._bullet, (following - configuration)[7:]
        speeds = (change * CONTROL_RATE).tolist()
        # A target held for a whole tick jerks the legs, and the feet creep.
        fractions = np.arange(STEPS_PER_TICK)[:, None] / STEPS_PER_TICK
        for targets in (configuration[7:] + fractions * change).tolist():
            bullet.setJointMotorControlArray(
                self._robot,
                self._joints,
                bullet.POSITION_CONTROL,
                targets,
                speeds,
                self._torques,
                self._gains,
            )
            bullet.stepSimulation()

    def configuration(self) -> Array:
        """The robot's base position, base quaternion and joint angles."""
        position, orientation = self._bullet.getBasePositionAndOrientation(self._robot)
        base = pin.XYZQUATToSE3(np.array(position + orientation)) * self._to_base
        states = self._bullet.getJointStates(self._robot, self._joints)
        return np.concatenate([pin.SE3ToXYZQUAT(base), [state[0] for state in states]])

    def door_angle(self) -> float:
        """How far the door is open, in radians."""
        return float(self._bullet.getJointState(self._door, _HINGE)[0])

    def touches_handle(self) -> bool:
        """Whether the robot is in contact with the handle."""
        return bool(self._bullet.getContactPoints(self._door, self._robot, _HANDLE))

    def base_speed(self) -> float:
        """The speed of the pelvis, in m/s."""
        return float(np.linalg.norm(self._bullet.getBaseVelocity(self._robot)[0]))

    def _add_ground(self) -> None:
        bullet = self._bullet
        slab = bullet.createCollisionShape(bullet.GEOM_BOX, halfExtents=(3.0, 3.0, 0.5))
        ground = bullet.createMultiBody(
            0.0, slab, basePosition=(0.0, 0.0, -0.5), useMaximalCoordinates=True
        )
        bullet.changeDynamics(ground, -1, lateralFriction=1.0)
        bullet.setCollisionFilterGroupMask(ground, -1, _GROUND_GROUP, _ROBOT_GROUP)

    def _add_door(self, task: Array) -> None:
        bullet = self._bullet
        handle = bullet.createCollisionShapeArray(
            [bullet.GEOM_CAPSULE, bullet.GEOM_BOX, bullet.GEOM_BOX],
            radii=[layout.BAR_RADIUS] * 3,
            lengths=[layout.BAR_LENGTH - 2 * layout.BAR_RADIUS] * 3,
            halfExtents=[layout.POSTS[0].half_size] * 3,
            collisionFramePositions=[
                (0.0, 0.0, 0.0),
                *(np.subtract(post.centre, layout.HANDLE).tolist() for post in layout.POSTS),
            ],
        )
        self._door = door = bullet.createMultiBody(
            0.0,
            basePosition=layout.hinge_position(task),
            baseOrientation=(0.0, 0.0, np.sin(task[2] / 2), np.cos(task[2] / 2)),
            linkMasses=[layout.MASS, 0.01],
            linkCollisionShapeIndices=[
                bullet.createCollisionShape(
                    bullet.GEOM_BOX,
                    halfExtents=layout.PANEL.half_size,
                    collisionFramePosition=layout.PANEL.centre,
                ),
                handle,
            ],
            linkVisualShapeIndices=[-1, -1],
            linkPositions=[(0.0, 0.0, 0.0), layout.HANDLE],
            linkOrientations=[_UNROTATED] * 2,
            linkInertialFramePositions=[layout.PANEL.centre, (0.0, 0.0, 0.0)],
            linkInertialFrameOrientations=[_UNROTATED] * 2,
            linkParentIndices=[0, 1],
            linkJointTypes=[bullet.JOINT_REVOLUTE, bullet.JOINT_FIXED],
            linkJointAxis=[(0.0, 0.0, 1.0)] * 2,
        )
        bullet.changeDynamics(door, -1, linearDamping=0.0, angularDamping=0.0)
        bullet.changeDynamics(
            door,
            _HINGE,
            jointDamping=layout.HINGE_DAMPING,
            jointLowerLimit=0.0,
            jointUpperLimit=layout.MAX_ANGLE,
        )
        # A weak motor that asks for no speed is dry friction.
        bullet.setJointMotorControl2(
            door, _HINGE, bullet.VELOCITY_CONTROL, targetVelocity=0.0, force=layout.HINGE_FRICTION
        )
        for link in (_HINGE, _HANDLE):
            bullet.changeDynamics(door, link, lateralFriction=0.5)
            bullet.setCollisionFilterGroupMask(door, link, _DOOR_GROUP, _ROBOT_GROUP)

    def _add_robot(self) -> None:
        bullet, (base, *links) = self._bullet, self._links
        frames = [pin.SE3ToXYZQUAT(link.principal_frame).tolist() for link in self._links]
        self._robot = robot = bullet.createMultiBody(
            base.mass,
            baseInertialFramePosition=frames[0][:3],
            baseInertialFrameOrientation=frames[0][3:],
            linkMasses=[link.mass for link in links],
            linkCollisionShapeIndices=[self._add_shape(joint) for joint in self._joints],
            linkVisualShapeIndices=[-1] * len(links),
            linkPositions=[link.placement[:3].tolist() for link in links],
            linkOrientations=[link.placement[3:].tolist() for link in links],
            linkInertialFramePositions=[frame[:3] for frame in frames[1:]],
            linkInertialFrameOrientations=[frame[3:] for frame in frames[1:]],
            linkParentIndices=[link.parent for link in links],
            linkJointTypes=[bullet.JOINT_REVOLUTE] * len(links),
            linkJointAxis=[link.axis.tolist() for link in links],
        )
        bullet.changeDynamics(
            robot, -1, localInertiaDiagonal=base.inertia, linearDamping=0.0, angularDamping=0.0
        )
        for index, link in enumerate(links):
            bullet.changeDynamics(
                robot,
                index,
                localInertiaDiagonal=link.inertia,
                jointLowerLimit=link.limits[0],
                jointUpperLimit=link.limits[1],
            )
            if index in self._soles:
                bullet.changeDynamics(robot, index, lateralFriction=1.0, frictionAnchor=1)
                bullet.setCollisionFilterGroupMask(robot, index, _ROBOT_GROUP, _GROUND_GROUP)
            elif link.hull is not None:
                bullet.changeDynamics(robot, index, lateralFriction=1.0)
                bullet.setCollisionFilterGroupMask(robot, index, _ROBOT_GROUP, _DOOR_GROUP)

    def _add_shape(self, joint: int) -> int:
        bullet, hull = self._bullet, self._links[joint + 1].hull
        if joint in self._soles:
            centre = self._soles[joint] + (0.0, 0.0, _SOLE_HALF_SIZE[2])
            return int(
                bullet.createCollisionShape(
                    bullet.GEOM_BOX, halfExtents=_SOLE_HALF_SIZE, collisionFramePosition=centre
                )
            )
        if hull is None:
            return -1
        return int(bullet.createCollisionShape(bullet.GEOM_MESH, vertices=hull))


def _describe_link(talos: Talos, joint: int) -> _Link:
    model = talos.simulated
    name, body = model.names[joint], model.inertias[joint]
    moments, axes = np.linalg.eigh(body.inertia)
    axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    jacobian = pin.computeJointJacobian(model, model.createData(), pin.neutral(model), joint)
    position, velocity = model.idx_qs[joint], model.idx_vs[joint]
    torque = _FINGER_TORQUE if name in FINGERS else float(model.effortLimit[velocity])
    return _Link(
        name=name,
        parent=model.parents[joint] - 1,
        placement=pin.SE3ToXYZQUAT(model.jointPlacements[joint]),
        axis=jacobian[3:, velocity],
        limits=(model.lowerPositionLimit[position], model.upperPositionLimit[position]),
        torque=min(torque, _ARM_TORQUE) if name.startswith("arm_") else torque,
        mass=body.mass,
        principal_frame=pin.SE3(axes, body.lever),
        inertia=moments + (_FINGER_ROTOR_INERTIA if name in FINGERS else _ROTOR_INERTIA),
        hull=_hull(talos, joint) if name.startswith(_TOUCHING) else None,
    )


def _hull(talos: Talos, joint: int) -> list[list[float]]:
    """The outermost vertices of a link's collision meshes, along 124 directions."""
    points = np.vstack(
        [
            part.geometry.vertices() @ part.placement.rotation.T + part.placement.translation
            for part in talos.meshes.geometryObjects
            # The gripper's two outer levers are locked open, so their meshes would be misplaced.
            if part.parentJoint == joint
            and hasattr(part.geometry, "vertices")
            and "motor" not in part.name
        ]
    )
    directions = np.array([d for d in product(range(-2, 3), repeat=3) if any(d)])
    return points[np.unique((points @ directions.T).argmax(axis=0))].tolist()
