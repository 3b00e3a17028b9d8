"""Door-Pulling as a problem: its bounds, its fitness and its pictures."""

from importlib import metadata
from math import pi
from typing import TYPE_CHECKING, Any

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import require_extra
from ptme_gym.envs.door.outcome import Outcome, Shortcuts
from ptme_gym.problem.problem import Problem

if TYPE_CHECKING:
    from ptme_gym.envs.door.camera import Camera
    from ptme_gym.envs.door.episode import DoorSimulator

_TASK_BOUNDS = {"door_x": (0.8, 1.2), "door_y": (-0.5, 0.0), "door_yaw": (3 * pi / 8, 5 * pi / 8)}
_SOLUTION_BOUNDS = {
    "offset_x": (-0.3, 0.3),
    "offset_y": (-0.3, 0.3),
    "offset_z": (-0.3, 0.3),
    "gripper_yaw": (-pi, pi),
    "gripper_roll": (pi / 4, 3 * pi / 4),
    "pull_x": (-0.3, 0.3),
    "pull_y": (-0.3, 0.3),
    "pull_z": (-0.3, 0.3),
    "pull_yaw": (-pi / 2, pi / 2),
}

_SCORED = Shortcuts()
# The same physics as the scored episode, but a miss is played to its end.
_FILMED = Shortcuts(skip_misses=False, early_stop=False)
_TICKS_PER_FRAME = 4


class DoorPulling(Problem):
    """The Talos humanoid reaches for a door's handle, closes its right gripper and pulls.

    Task:
        The hinge's position (``door_x``, ``door_y``) and the shut door's heading (``door_yaw``).

    Solution:
        The gripper's offset from the handle (3), its yaw and roll, then the pull's translation
        (3) and its rotation about the vertical. Axes are the world's: x ahead, y left, z up.

    Fitness:
        The door's final angle over pi/2, without what it gains after the hand leaves the handle.
        It is 0 if the robot loses its footing, does not end still with both feet flat, or runs
        its arm into its body or its body into the door.
    """

    def __init__(self) -> None:
        require_extra("door", "pybullet", "pinocchio", "daqp")
        try:
            metadata.distribution("example-robot-data")  # files only: it has no module
        except metadata.PackageNotFoundError:
            require_extra("door", "example-robot-data")
        super().__init__(
            self._episode,
            solution_bounds=_SOLUTION_BOUNDS,
            task_bounds=_TASK_BOUNDS,
            name="PTMEDoorPulling-v0",
            fitness_bounds=(0.0, 1.0),
            units={
                name: "rad" if name.endswith(("yaw", "roll")) else "m"
                for name in _TASK_BOUNDS | _SOLUTION_BOUNDS
            },
            n_test_tasks=1000,
            n_policy_tests=1,
        )
        self._simulator: DoorSimulator | None = None
        self._camera: Camera | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_simulator": None, "_camera": None}

    def simulate(self, solution: Any, task: Any, shortcuts: Shortcuts = _SCORED) -> Outcome:
        """Play one episode and return all that happened, such as why it scored 0."""
        solution, task = self.solution_bounds.one(solution, clip=True), self.task_bounds.one(task)
        if self._simulator is None:
            from ptme_gym.envs.door.episode import DoorSimulator

            self._simulator = DoorSimulator()
        return self._simulator.run(solution, task, shortcuts)

    def picture(self, solution: Array | None, task: Array) -> Array:
        """The scene at the end of the episode, or before it if there is no solution."""
        return self._draw(solution, task, film=False)[0]

    def frames(self, solution: Array | None, task: Array) -> list[Array]:
        """The episode at five frames a simulated second."""
        return self._draw(solution, task, film=True)

    def close(self) -> None:
        """Disconnect the physics clients. Later calls make new ones."""
        for owner in (self._simulator, self._camera):
            if owner is not None:
                owner.close()
        self._simulator = self._camera = None

    def _episode(self, solution: Array, task: Array) -> float:
        return self.simulate(solution, task).fitness

    def _draw(self, solution: Array | None, task: Array, film: bool) -> list[Array]:
        task = self.task_bounds.one(task)
        if self._camera is None:
            from ptme_gym.envs.door.camera import Camera

            self._camera = Camera()
        if solution is None:
            return [self._camera.draw(task)]
        outcome = self.simulate(solution, task, _FILMED)
        last = len(outcome.door_angles) - 1
        ticks = [*range(0, last, _TICKS_PER_FRAME), last] if film else [last]
        return [
            self._camera.draw(task, outcome.configurations[tick], outcome.door_angles[tick])
            for tick in ticks
        ]
