"""Gate: steer a point mass through an opening in a wall.

Klink et al., *Self-Paced Contextual Reinforcement Learning*, CoRL 2019;
github.com/psclklnk/self-paced-rl. The cost is minus their reward.
"""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.published.base import CostProblem

_STEPS, _STEP_SECONDS = 100, 0.05
_START_HEIGHT, _WALL_HEIGHT = 5.0, 2.5
#: The second controller takes over this far above the wall.
_HANDOVER = 0.01
_DRIFT, _GUST_DEVIATION = (5.0, -1.0), 0.05
# The reward is a constant, plus a prize that fades with the distance to the goal, less the effort.
_BASE_REWARD, _PRIZE, _EFFORT_PRICE = 100.0, 10.0, 1e-4
_CONTROLLER = ("gain_xx", "gain_xy", "gain_yx", "gain_yy", "bias_x", "bias_y", "aim_x")


class Gate(CostProblem):
    """Steer a drifting point mass through a gate to a goal (Klink et al., 2019).

    Task:
        The gate's ``position``, -5..5, and ``half_width``, 0.1..0.5.

    Solution:
        Two linear controllers, one for above the wall and one for below. Each has four gains, two
        biases and the x that it aims at, all -10..10. The source has two more values, unused.

    Fitness:
        ``-100 - 10 exp(-distance to the goal) + 0.0001 effort`` and at most 0, minimised. Hitting
        the wall ends the episode. The source draws new gusts for each episode; ours are one fixed
        draw. The best cost is not known, and cannot be below -110.
    """

    def __init__(self) -> None:
        names = [f"{side}_{name}" for side in ("above", "below") for name in _CONTROLLER]
        super().__init__(
            dict.fromkeys(names, (-10.0, 10.0)), {"position": (-5.0, 5.0), "half_width": (0.1, 0.5)}
        )
        self._winds = _DRIFT + np.random.RandomState(0).normal(0, _GUST_DEVIATION, (_STEPS, 2))

    def _cost(self, solutions: Array, tasks: Array) -> Array:
        distance, effort = self._fly(solutions, tasks)
        reward = _BASE_REWARD + _PRIZE * np.exp(-distance) - _EFFORT_PRICE * effort
        return -np.maximum(reward, 0.0)

    def _fly(self, solutions: Array, tasks: Array) -> tuple[Array, Array]:
        """How far from the goal each episode ends, and the sum of its squared commands."""
        count, (position, half_width) = len(tasks), tasks.T
        controller, second = (part.T.copy() for part in np.hsplit(solutions, 2))
        x, y, effort = np.zeros(count), np.full(count, _START_HEIGHT), np.zeros(count)
        aim_y, flying = np.full(count, _WALL_HEIGHT), np.ones(count, bool)
        for wind_x, wind_y in self._winds:
            below = y - _WALL_HEIGHT < _HANDOVER
            np.copyto(controller, second, where=below)
            aim_y[below] = 0.0
            gain_xx, gain_xy, gain_yx, gain_yy, bias_x, bias_y, aim_x = controller
            error_x, error_y = aim_x - x, aim_y - y
            command_x = gain_xx * error_x + gain_xy * error_y + bias_x
            command_y = gain_yx * error_x + gain_yy * error_y + bias_y
            effort += flying * (command_x**2 + command_y**2)
            seconds = flying * _STEP_SECONDS
            next_x, next_y = x + seconds * (command_x + wind_x), y + seconds * (command_y + wind_y)

            rows = np.flatnonzero((y >= _WALL_HEIGHT) & (next_y < _WALL_HEIGHT))
            if len(rows):
                share = (y[rows] - _WALL_HEIGHT) / (y[rows] - next_y[rows])
                crossing = x[rows] + share * (next_x[rows] - x[rows])
                hit = np.abs(crossing - position[rows]) > half_width[rows]
                stopped = rows[hit]
                next_x[stopped], next_y[stopped] = crossing[hit], _WALL_HEIGHT
                flying[stopped] = False
            x, y = next_x, next_y
        return np.hypot(x, y), effort
