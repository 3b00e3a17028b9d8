"""One episode: plan the motion, track it in the physics, and judge what happened."""

from dataclasses import replace

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.door import layout
from ptme_gym.envs.door.command import GRIPPER_ANGLES, TICKS, hand_path
from ptme_gym.envs.door.controller import Trajectory, WholeBodyController
from ptme_gym.envs.door.outcome import Foul, Outcome, Shortcuts
from ptme_gym.envs.door.referee import Referee
from ptme_gym.envs.door.robot import FINGERS, load_talos
from ptme_gym.envs.door.scene import Scene

# A planned hand is near a part of the door within these distances, in metres.
_HAND_REACH = 0.11  # of the grasp point
_WRIST_REACH = 0.09  # of the wrist
_LEAD = 8  # ticks of physics before that, for the robot to settle under its own weight
_SHUT = 1e-3  # rad: a door that is open by less has only trembled
_COLLISION_STRIDE = 2  # ticks between two looks for a collision


class DoorSimulator:
    """Runs episodes, one after another, in its own physics client."""

    def __init__(self) -> None:
        talos = load_talos()
        self._controller = WholeBodyController(talos)
        self._referee = Referee(talos)
        self._scene = Scene(talos)
        simulated, controlled = list(talos.simulated.names)[2:], list(talos.controlled.names)[2:]
        self._controlled = [*range(7), *(7 + simulated.index(name) for name in controlled)]
        self._fingers = np.array([0.0] * 7 + [FINGERS.get(name, 0.0) for name in simulated])

    def close(self) -> None:
        """Disconnect the physics client."""
        self._scene.close()

    def run(self, solution: Array, task: Array, shortcuts: Shortcuts) -> Outcome:
        """Play one solution on one task."""
        controller, scene, referee = self._controller, self._scene, self._referee
        plan = controller.plan(
            hand_path(solution, task, controller.rest_position, controller.rest_rotation)
        )
        targets = np.outer(GRIPPER_ANGLES, self._fingers)
        targets[:, self._controlled] = plan.configurations

        at_handle = _ticks_near(layout.HANDLE_BOUNDS, plan, task)
        if shortcuts.skip_misses and not at_handle:
            return Outcome(targets[:1], np.zeros(1))
        first = 0
        if shortcuts.late_start:
            arrival = min(at_handle + _ticks_near(layout.PANEL, plan, task), default=TICKS)
            first = max(arrival - _LEAD, 0)
        departure = max(at_handle, default=0) if shortcuts.early_stop else TICKS

        configurations, angles = targets.copy(), np.zeros(TICKS + 1)
        pulled = 0.0
        scene.start(task, targets[first], targets[first + 1])
        for tick in range(first + 1, TICKS + 1):
            scene.track(targets[tick - 1], targets[tick])
            configurations[tick], angles[tick] = scene.configuration(), scene.door_angle()
            if scene.touches_handle():
                pulled = float(angles[tick]) if angles[tick] >= _SHUT else 0.0
            elif tick > departure and angles[tick] < _SHUT:
                return Outcome(configurations[: tick + 1], angles[: tick + 1])
            if not referee.keeps_footing(configurations[tick]):
                return Outcome(configurations[: tick + 1], angles[: tick + 1], pulled, "fell")

        outcome = Outcome(configurations, angles, pulled)
        return replace(outcome, foul=self._final_foul(outcome, task))

    def _final_foul(self, outcome: Outcome, task: Array) -> Foul | None:
        referee, configurations = self._referee, outcome.configurations
        if not referee.stands(configurations[-1], self._scene.base_speed()):
            return "unsteady"
        if outcome.angle > 0.0 and any(
            referee.collides(configurations[tick], task, outcome.door_angles[tick])
            for tick in range(TICKS, 0, -_COLLISION_STRIDE)
        ):
            return "collided"
        return None


def _ticks_near(part: layout.Box, plan: Trajectory, task: Array) -> list[int]:
    """The ticks at which the planned hand might touch a part of the shut door."""
    near = (layout.distance_to(part, plan.hand, task) < _HAND_REACH) | (
        layout.distance_to(part, plan.wrist, task) < _WRIST_REACH
    )
    return np.flatnonzero(near).tolist()
