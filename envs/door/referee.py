"""The rules an episode must keep for its door angle to count."""

from itertools import product

import coal
import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array
from ptme_gym.envs.door import layout
from ptme_gym.envs.door.robot import SOLES, Talos

MAX_FOOT_TILT = np.radians(2.0)  # at the end
MAX_FOOT_LIFT = 0.01  # m, at the end
MAX_FINAL_SPEED = 0.1  # m/s, of the pelvis
FALLING_TILT = np.radians(8.0)  # of a foot, at any time
MAX_FOOT_SLIP = 0.05  # m, at any time

_ARM = (
    "arm_right_3_link",
    "arm_right_4_link",
    "arm_right_5_link",
    "gripper_right_base_link",
    "gripper_right_fingertip_1_link",
    "gripper_right_fingertip_2_link",
    "gripper_right_fingertip_3_link",
)
_BODY = (
    "base_link",
    "torso_2_link",
    "head_2_link",
    "leg_left_3_link",
    "leg_right_3_link",
    "arm_left_3_link",
    "arm_left_5_link",
    "gripper_left_base_link",
)
# With _BODY, the outer parts of the robot that the physics does not collide with the door.
_LIMBS = ("arm_right_2_link", "arm_right_3_link", "leg_left_4_link", "leg_right_4_link")


class Referee:
    """Judges configurations of the simulated robot: its stance, and what it runs into."""

    def __init__(self, talos: Talos) -> None:
        self._model = model = talos.simulated
        self._data = model.createData()
        self._soles = [model.getFrameId(name) for name in SOLES]
        controlled, standing = talos.controlled, talos.controlled.createData()
        pin.framesForwardKinematics(controlled, standing, talos.rest)
        self._footprints = [
            standing.oMf[controlled.getFrameId(name)].translation.copy() for name in SOLES
        ]

        self._shapes = shapes = pin.GeometryModel()
        index = {
            name: shapes.addGeometryObject(
                talos.meshes.geometryObjects[talos.meshes.getGeometryId(f"{name}_0")]
            )
            for name in dict.fromkeys(_ARM + _BODY + _LIMBS)
        }
        self._door = {}
        for name, box in {"panel": layout.PANEL, "handle": layout.HANDLE_BOUNDS}.items():
            shape = coal.Box(*(2 * half for half in box.half_size))
            part = pin.GeometryObject(name, 0, 0, pin.SE3.Identity(), shape)
            index[name] = shapes.addGeometryObject(part)
            self._door[index[name]] = np.array(box.centre)
        for a, b in [*product(_ARM, _BODY), *product(_BODY + _LIMBS, ("panel", "handle"))]:
            shapes.addCollisionPair(pin.CollisionPair(index[a], index[b]))
        self._placed = pin.GeometryData(shapes)

    def keeps_footing(self, configuration: Array) -> bool:
        """Whether the robot is neither toppling nor being dragged along."""
        tilt, _, slip = self._stance(configuration)
        return bool(tilt <= FALLING_TILT and slip <= MAX_FOOT_SLIP)

    def stands(self, configuration: Array, base_speed: float) -> bool:
        """Whether the robot is still, with both feet flat on the ground."""
        tilt, lift, _ = self._stance(configuration)
        return bool(
            tilt <= MAX_FOOT_TILT and lift <= MAX_FOOT_LIFT and base_speed <= MAX_FINAL_SPEED
        )

    def collides(self, configuration: Array, task: Array, door_angle: float) -> bool:
        """Whether the right arm meets the body, or the body meets the door."""
        rotation, hinge = layout.rotation_z(task[2] + door_angle), layout.hinge_position(task)
        for index, centre in self._door.items():
            placement = pin.SE3(rotation, hinge + rotation @ centre)
            self._shapes.geometryObjects[index].placement = placement
        return bool(
            pin.computeCollisions(
                self._model, self._data, self._shapes, self._placed, configuration, True
            )
        )

    def _stance(self, configuration: Array) -> tuple[float, float, float]:
        """The larger tilt, lift and slip of the two soles."""
        pin.forwardKinematics(self._model, self._data, configuration)
        upright, lift, slip = 1.0, 0.0, 0.0
        for sole, footprint in zip(self._soles, self._footprints, strict=True):
            pose = pin.updateFramePlacement(self._model, self._data, sole)
            x, y, z = (pose.translation - footprint).tolist()
            upright = min(upright, pose.rotation[2, 2])
            lift, slip = max(lift, z), max(slip, (x * x + y * y) ** 0.5)
        return float(np.arccos(max(upright, -1.0))), lift, slip
