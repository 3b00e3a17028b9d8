"""Pictures of the robot and the door, drawn on the CPU."""

import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array
from ptme_gym.envs.door import layout
from ptme_gym.envs.door.bullet import Client, silenced
from ptme_gym.envs.door.robot import load_talos

WIDTH, HEIGHT = 400, 400

_EYE, _TARGET = (-0.9, -2.6, 2.2), (0.45, 0.0, 0.92)
_FLOOR, _WOOD, _BRASS = (0.85, 0.87, 0.9, 1.0), (0.72, 0.5, 0.3, 1.0), (1.0, 0.85, 0.2, 1.0)
_THRESHOLD = (0.35, 0.35, 0.4, 1.0)
# The gripper's outer levers are not simulated. In pictures they follow the inner links.
_LEVERS = {
    "gripper_right_joint": "gripper_right_inner_double_joint",
    "gripper_right_motor_single_joint": "gripper_right_inner_single_joint",
}


class Camera:
    """Poses the fully detailed robot in a client of its own, so drawing cannot alter physics."""

    def __init__(self) -> None:
        self._talos = talos = load_talos()
        self._bullet = bullet = Client()
        with silenced():
            self._robot = bullet.loadURDF(
                str(talos.urdf), flags=bullet.URDF_IGNORE_COLLISION_SHAPES
            )
        self._joints = {
            bullet.getJointInfo(self._robot, joint)[1].decode(): joint
            for joint in range(bullet.getNumJoints(self._robot))
        }
        # PyBullet places a body by its inertial frame, not by the root of its URDF.
        position, orientation = bullet.getDynamicsInfo(self._robot, -1)[3:5]
        self._inertial_frame = pin.XYZQUATToSE3(np.array(position + orientation))

        self._add_box(layout.Box((0.4, 0.0, -0.01), (1.0, 0.9, 0.01)), _FLOOR)
        sill = layout.Box((layout.WIDTH / 2, 0.0, 0.0), (layout.WIDTH / 2, 0.03, 0.005))
        self._sill = self._add_box(sill, _THRESHOLD)
        bar = bullet.createVisualShape(
            bullet.GEOM_CYLINDER,
            radius=layout.BAR_RADIUS,
            length=layout.BAR_LENGTH,
            visualFramePosition=layout.HANDLE,
            rgbaColor=_BRASS,
        )
        self._door = [
            self._add_box(layout.PANEL, _WOOD),
            *(self._add_box(post, _BRASS) for post in layout.POSTS),
            bullet.createMultiBody(baseVisualShapeIndex=bar),
        ]

    def close(self) -> None:
        """Disconnect the client."""
        self._bullet.close()

    def draw(
        self, task: Array, configuration: Array | None = None, door_angle: float = 0.0
    ) -> Array:
        """An RGB picture of a simulated configuration, or of the robot at rest."""
        bullet = self._bullet
        self._pose_robot(configuration)
        for part in (self._sill, *self._door):
            yaw = task[2] + (0.0 if part == self._sill else door_angle)
            bullet.resetBasePositionAndOrientation(
                part, layout.hinge_position(task), (0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2))
            )
        pixels = bullet.getCameraImage(
            WIDTH,
            HEIGHT,
            bullet.computeViewMatrix(_EYE, _TARGET, (0.0, 0.0, 1.0)),
            bullet.computeProjectionMatrixFOV(42.0, WIDTH / HEIGHT, 0.1, 10.0),
            lightDirection=(-2.0, -1.0, 3.0),
            renderer=bullet.ER_TINY_RENDERER,
            flags=bullet.ER_NO_SEGMENTATION_MASK,
        )[2]
        return np.asarray(pixels, dtype=np.uint8).reshape(HEIGHT, WIDTH, 4)[..., :3].copy()

    def _pose_robot(self, configuration: Array | None) -> None:
        talos = self._talos
        angles, base = dict(talos.posture), talos.rest[:7]
        if configuration is not None:
            angles.update(zip(list(talos.simulated.names)[2:], configuration[7:], strict=True))
            base = configuration[:7]
        angles.update({lever: angles[link] for lever, link in _LEVERS.items()})
        pose = pin.SE3ToXYZQUAT(pin.XYZQUATToSE3(base) * self._inertial_frame)
        self._bullet.resetBasePositionAndOrientation(self._robot, pose[:3], pose[3:])
        for name, angle in angles.items():
            self._bullet.resetJointState(self._robot, self._joints[name], angle)

    def _add_box(self, box: layout.Box, colour: tuple[float, ...]) -> int:
        bullet = self._bullet
        shape = bullet.createVisualShape(
            bullet.GEOM_BOX,
            halfExtents=box.half_size,
            visualFramePosition=box.centre,
            rgbaColor=colour,
        )
        return int(bullet.createMultiBody(baseVisualShapeIndex=shape))
