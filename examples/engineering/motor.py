"""Calibrate an electric motor: the least current for each speed and torque.

The machine is the default permanent-magnet synchronous motor of gym-electric-motor
(github.com/upb-lea/gym-electric-motor). The limits are ours. ``PTMEMotor-v0`` is the same problem,
built in.

    ptme train examples/engineering/motor.py:Motor-v0 --budget 1000
"""

import math

from gym_electric_motor.physical_systems import PermanentMagnetSynchronousMotor

from ptme_gym import Problem, register_problem

MOTOR = PermanentMagnetSynchronousMotor()


def simulate(solution, task):
    currents = [solution["i_d"], solution["i_q"]]
    # To hold the currents, the inverter must cancel the rates at which they change without it.
    rate_d, rate_q, _ = MOTOR.electrical_ode([*currents, 0], [0, 0], task["rpm"] * math.tau / 60)
    parameters = MOTOR.motor_parameter
    return {
        "current": math.hypot(*currents),
        "spare_torque": MOTOR.torque(currents) - task["torque"],
        "voltage": math.hypot(rate_d * parameters["l_d"], rate_q * parameters["l_q"]),
    }


problem = Problem(
    simulate,
    solution_bounds={"i_d": (-240, 0), "i_q": (0, 240)},
    task_bounds={"rpm": (500, 4_000), "torque": (5, 100)},
    objective="current",
    minimize=True,
    # A limit that depends on the task is stated on a difference, as for the torque here.
    constraints={"spare_torque": (0, None), "voltage": (None, 150), "current": (None, 240)},
    named=True,
    units={"i_d": "A", "i_q": "A", "torque": "N m", "current": "A", "voltage": "V"},
)
register_problem("Motor-v0", problem)
