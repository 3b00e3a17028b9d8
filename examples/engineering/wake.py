"""Steer the wakes of four wind turbines in a row, for each wind direction and speed.

The wakes and the NREL 5 MW turbines are FLORIS's defaults (github.com/NatLabRockies/floris).
The layout is ours.

    ptme train examples/engineering/wake.py:Wake-v0 --budget 1000
"""

import numpy as np
from floris import FlorisModel

from ptme_gym import Problem, register_problem

N_TURBINES, SPACING = 4, 5 * 126.0  # five rotor diameters, in metres
TURBULENCE = 0.06
FARM = FlorisModel("defaults")
FARM.set(layout_x=SPACING * np.arange(N_TURBINES), layout_y=np.zeros(N_TURBINES))


def simulate(yaws, winds):
    # One run has each wind twice: with these yaws, and with every turbine facing it.
    directions, speeds = np.tile(winds.T, 2)
    FARM.set(
        wind_directions=directions,
        wind_speeds=speeds,
        turbulence_intensities=np.full_like(speeds, TURBULENCE),
        yaw_angles=np.vstack([yaws, np.zeros_like(yaws)]),
    )
    FARM.run()
    steered, plain = FARM.get_farm_power().reshape(2, -1)
    return {"gain": 100 * (steered / plain - 1)}  # percent


yaws = {f"yaw{turbine}": (-25, 25) for turbine in range(N_TURBINES)}
problem = Problem(
    simulate,
    solution_bounds=yaws,
    task_bounds={"direction": (255, 285), "speed": (5, 12)},
    objective="gain",
    vectorized=True,
    units=dict.fromkeys([*yaws, "direction"], "degrees") | {"speed": "m/s"},
)
register_problem("Wake-v0", problem)
