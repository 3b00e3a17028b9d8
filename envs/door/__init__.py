"""Door-Pulling: the Talos humanoid opens a door. The simulator loads on first use."""

from ptme_gym.envs.door.outcome import NO_SHORTCUTS, Outcome, Shortcuts
from ptme_gym.envs.door.problem import DoorPulling

__all__ = ["NO_SHORTCUTS", "DoorPulling", "Outcome", "Shortcuts"]
