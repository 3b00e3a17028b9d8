"""Motor: the least current that gives a torque, within an inverter's limits."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem

# The default permanent-magnet synchronous motor of gym-electric-motor (Paderborn University).
_POLE_PAIRS = 3
_RESISTANCE = 0.018  # ohm
_D_INDUCTANCE, _Q_INDUCTANCE = 0.37e-3, 1.2e-3  # henry
_MAGNET_FLUX = 0.066  # weber
# The inverter's limits are our choice. The voltage binds at high speeds.
_MAX_VOLTAGE, _MAX_CURRENT = 150.0, 240.0


class Motor(Problem):
    """Calibrate a permanent-magnet synchronous motor in its steady state.

    Task:
        ``rpm`` 500..4,000, and the ``torque`` that is demanded, 5..100 N m.

    Solution:
        The currents on the rotor's two axes: ``i_d``, -240..0 A, and ``i_q``, 0..240 A.

    Fitness:
        ``current``, their magnitude, minimised.

    Constraints:
        ``spare_torque``, the torque less the demand, is at least 0. ``voltage`` is at most 150 V,
        and ``current`` at most 240 A. Every task's optimum lies on a limit.
    """

    def __init__(self) -> None:
        super().__init__(
            _steady_state,
            solution_bounds={"i_d": (-_MAX_CURRENT, 0.0), "i_q": (0.0, _MAX_CURRENT)},
            task_bounds={"rpm": (500.0, 4_000.0), "torque": (5.0, 100.0)},
            objective="current",
            minimize=True,
            constraints={
                "spare_torque": (0.0, None),
                "voltage": (None, _MAX_VOLTAGE),
                "current": (None, _MAX_CURRENT),
            },
            vectorized=True,
            name="PTMEMotor-v0",
            units={"i_d": "A", "i_q": "A", "torque": "N m", "current": "A", "voltage": "V"},
        )


def _steady_state(solutions: Array, tasks: Array) -> dict[str, Array]:
    (i_d, i_q), (rpm, demand) = solutions.T, tasks.T
    speed = _POLE_PAIRS * rpm * 2 * np.pi / 60  # electrical, in rad/s
    flux_d, flux_q = _MAGNET_FLUX + _D_INDUCTANCE * i_d, _Q_INDUCTANCE * i_q
    return {
        "current": np.hypot(i_d, i_q),
        "spare_torque": 1.5 * _POLE_PAIRS * (flux_d * i_q - flux_q * i_d) - demand,
        "voltage": np.hypot(_RESISTANCE * i_d - speed * flux_q, _RESISTANCE * i_q + speed * flux_d),
    }
