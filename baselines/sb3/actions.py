"""How an SB3 algorithm's actions stand for solutions, with and without a start."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.problem.start import Start


@dataclass(frozen=True)
class Actions:
    """Without a start, actions span the box. With one they are steps from it.

    The steps are scaled so that a new policy's are about ``start.spread``, and can still reach the
    whole box.

    Attributes:
        low: The lowest observation, and without a start the lowest action. The highest is 1.
        deviation: The action noise of a new Gaussian policy. None for an algorithm that explores
            its whole action space at first, as the off-policy ones do.
    """

    low: float
    start: Start | None
    deviation: float | None

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest action."""
        if self.start is None:
            return self.low, 1.0
        reach = 1.0 if self.deviation is None else self.deviation / self.start.spread
        return -reach, reach

    @property
    def line(self) -> tuple[float, Array] | None:
        """The scale and shift from actions to unit solutions, if that is all there is to it."""
        if self.start is None:
            return 1 / (1 - self.low), np.array(-self.low / (1 - self.low))
        if self.start.constant and self.deviation is not None:
            return 1 / self.bounds[1], self.start.signature[0]
        return None

    def solutions(self, actions: Array, tasks: Array) -> Array:
        """The unit solutions that actions stand for on unit tasks."""
        actions = np.asarray(actions, np.float64)
        if self.start is None:
            return (actions - self.low) / (1 - self.low)
        steps, spread = actions / self.bounds[1], self.start.spread
        if self.deviation is None:  # the slope is the spread, until the step soars to 1 at the end
            steps = spread * steps / np.sqrt(1 - steps**2 + (spread * steps) ** 2)
        return (self.start.solutions(tasks) + steps).clip(0.0, 1.0)
