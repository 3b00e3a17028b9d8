"""What goes into an episode besides its solution and task, and what comes out of it."""

from dataclasses import dataclass
from typing import Literal

from ptme_gym.core.checks import Array
from ptme_gym.envs.door.layout import MAX_ANGLE

Foul = Literal["fell", "unsteady", "collided"]


@dataclass(frozen=True)
class Shortcuts:
    """Ways to spend less time on an episode. ``PTMEDoorPulling-v0`` takes them all.

    Attributes:
        skip_misses: Score 0 without physics if the planned hand never comes near the handle.
        late_start: Start the physics only when the planned hand comes near the door.
        early_stop: Score 0 as soon as the door is shut and the planned hand has left for good.
    """

    skip_misses: bool = True
    late_start: bool = True
    early_stop: bool = True


NO_SHORTCUTS = Shortcuts(skip_misses=False, late_start=False, early_stop=False)


@dataclass(frozen=True)
class Outcome:
    """One episode, from tick 0 to the tick at which its result was known.

    Attributes:
        configurations: The robot's base pose and joint angles, a row a tick. Rows from before
            the physics started are the controller's plan.
        door_angles: The door's angle at the same ticks, in radians.
        pulled: The door's angle when the robot last touched the handle.
        foul: The rule that the robot broke, if one was found.
    """

    configurations: Array
    door_angles: Array
    pulled: float = 0.0
    foul: Foul | None = None

    @property
    def angle(self) -> float:
        """The door's final angle, less what it gained by swinging on after the hand left."""
        return min(max(min(float(self.door_angles[-1]), self.pulled), 0.0), MAX_ANGLE)

    @property
    def fitness(self) -> float:
        """``angle`` as a share of a right angle, or 0 after a foul."""
        return 0.0 if self.foul else self.angle / MAX_ANGLE
