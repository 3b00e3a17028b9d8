"""The Talos model, read from the installed example-robot-data package."""

from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pinocchio as pin

from ptme_gym.core.checks import Array

_URDF = "example-robot-data/robots/talos_data/robots/talos_full_v2.urdf"

SOLES = ("left_sole_link", "right_sole_link")
GRASP_DEPTH = 0.115
"""Distance in metres from the gripper's base to the point between its fingers."""

FINGERS = {
    "gripper_right_inner_double_joint": 1.0,
    "gripper_right_fingertip_1_joint": -1.0,
    "gripper_right_fingertip_2_joint": -1.0,
    "gripper_right_inner_single_joint": -1.0,
    "gripper_right_fingertip_3_joint": -1.0,
}
"""The simulated finger joints, each with its angle as a multiple of the gripper's."""

_CONTROLLED = ("leg_", "torso_", "arm_right_")


@dataclass(frozen=True)
class Talos:
    """Pinocchio models of the robot, with the head and the left arm locked.

    Attributes:
        urdf: The file the models come from.
        posture: Every joint's angle in the ``half_sitting`` posture, locked joints included.
        controlled: The floating base and the 21 joints that the controller moves.
        simulated: The same with the finger joints, as the physics engine has it.
        meshes: The collision meshes of ``simulated``.
        rest: The ``half_sitting`` configuration of ``controlled``, soles on the ground.
    """

    urdf: Path
    posture: dict[str, float]
    controlled: Any
    simulated: Any
    meshes: Any
    rest: Array


@cache
def load_talos() -> Talos:
    """Read the robot, once in a process. Callers must not change what they get."""
    urdf = _find_urdf()
    full = pin.buildModelFromUrdf(str(urdf), pin.JointModelFreeFlyer())
    pin.loadReferenceConfigurations(full, str(urdf.parents[1] / "srdf" / "talos.srdf"), False)
    standing = full.referenceConfigurations["half_sitting"].copy()
    joints = {full.names[i]: i for i in range(2, full.njoints)}
    for name, i in joints.items():
        if name.startswith("leg_") and name.endswith("_6_joint"):
            standing[full.idx_qs[i]] = 0.0  # the SRDF tilts both soles by a tenth of a degree
    data = full.createData()
    pin.framesForwardKinematics(full, data, standing)
    standing[2] -= data.oMf[full.getFrameId(SOLES[0])].translation[2]
    full.referenceConfigurations["half_sitting"] = standing

    base = full.frames[full.getFrameId("gripper_right_base_link")]
    grasp = base.placement * pin.SE3(np.eye(3), np.array([0.0, 0.0, -GRASP_DEPTH]))
    full.addFrame(pin.Frame("grasp", base.parentJoint, grasp, pin.FrameType.OP_FRAME))

    meshes = pin.buildGeomFromUrdf(
        full, str(urdf), pin.GeometryType.COLLISION, package_dirs=[str(urdf.parents[4])]
    )
    idle = [name for name in joints if not name.startswith(_CONTROLLED)]
    controlled = pin.buildReducedModel(full, [joints[name] for name in idle], standing)
    simulated, meshes = pin.buildReducedModel(
        full, meshes, [joints[name] for name in idle if name not in FINGERS], standing
    )
    posture = {name: float(standing[full.idx_qs[i]]) for name, i in joints.items()}
    rest = np.array([*standing[:7], *(posture[name] for name in list(controlled.names)[2:])])
    return Talos(urdf, posture, controlled, simulated, meshes, rest)


def _find_urdf() -> Path:
    for file in metadata.files("example-robot-data") or ():
        if file.as_posix().endswith(_URDF):
            return Path(str(file.locate())).resolve()
    raise FileNotFoundError(f"The installed example-robot-data package has no {_URDF}.")
