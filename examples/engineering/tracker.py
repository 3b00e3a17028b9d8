"""Tilt rows of solar panels for the most light, for each height of the sun and each sky.

Tilt them too far, and each row shades the next, which at once switches half of its cells off.
The irradiance, reflection and shading are pvlib's (github.com/pvlib/pvlib-python). The field is
ours.

    ptme train examples/engineering/tracker.py:Tracker-v0 --budget 1000
"""

import numpy as np
import pvlib

from ptme_gym import Problem, register_problem

WEST, SOUTH = 270, 180  # the sun stands in the west, and the rows turn about a north-south axis
ROW_WIDTH, ROW_PITCH = 2.0, 5.0  # m
BLOCKS = 2  # a module of half-cut cells has two halves


def simulate(solutions, tasks):
    (tilt,), (zenith, diffuse_share) = solutions.T, tasks.T
    height = np.cos(np.radians(zenith))
    horizontal = 1_000 * height**1.15
    light = pvlib.irradiance.get_total_irradiance(
        surface_tilt=tilt,
        surface_azimuth=WEST,
        solar_zenith=zenith,
        solar_azimuth=WEST,
        dni=(1 - diffuse_share) * horizontal / height,
        ghi=horizontal,
        dhi=diffuse_share * horizontal,
    )
    direct = light["poa_direct"] * pvlib.iam.physical(np.abs(zenith - tilt))
    unshaded = direct + light["poa_diffuse"]
    shade = pvlib.shading.shaded_fraction1d(
        zenith, WEST, SOUTH, tilt, collector_width=ROW_WIDTH, pitch=ROW_PITCH
    )
    loss = pvlib.shading.direct_martinez(unshaded, direct, shade, BLOCKS * shade, BLOCKS)
    return {"irradiance": unshaded * (1 - loss)}  # W/m²


problem = Problem(
    simulate,
    solution_bounds={"tilt": (0, 60)},
    task_bounds={"zenith": (30, 87), "diffuse": (0.15, 1)},
    objective="irradiance",
    vectorized=True,
    units={"tilt": "degrees", "zenith": "degrees"},
)
register_problem("Tracker-v0", problem)
