"""Schedule a PID controller over a plant's delay and lag, and keep the loop robust.

The plant is exp(-delay s) / ((s + 1) (lag s + 1)). The transfer functions are python-control's
(python-control.org). The limits are ours.

    ptme train examples/engineering/pid.py:PID-v0 --budget 1000
"""

import control
import numpy as np

from ptme_gym import Log, Problem, register_problem

FREQUENCIES = np.geomspace(0.01, 100, 400)  # rad/s
MAX_PEAK = 1.4  # of the sensitivity, and of the complementary sensitivity
FILTER_RATIO = 10  # the derivative's filter is so many times faster than td


def simulate(solution, task):
    kp, ti, td = solution["kp"], solution["ti"], solution["td"]
    # kp (1 + 1 / (ti s) + td s / (tf s + 1)), over one denominator
    tf = td / FILTER_RATIO
    controller = kp * np.array([ti * (td + tf), ti + tf, 1]), [ti * tf, ti, 0]
    plant = [1], np.polymul([1, 1], [task["lag"], 1])
    delay = control.pade(task["delay"], 4)
    parts = zip(controller, plant, delay, strict=True)
    numerator, denominator = (np.convolve(np.convolve(a, b), c) for a, b, c in parts)
    response = control.tf(numerator, denominator)(1j * FREQUENCIES)
    poles = np.roots(np.polyadd(numerator, denominator))
    # A margin is 1 over a peak. Negative for an unstable loop, it passes through 0 without a jump.
    sign = 1 if poles.real.max() < 0 else -1
    return {
        "log_load_error": np.log(ti / kp),  # the integrated error after a step in the load
        "sensitivity_margin": sign * np.abs(1 + response).min(),
        "complementary_margin": sign * np.abs(1 + 1 / response).min(),
    }


problem = Problem(
    simulate,
    solution_bounds={"kp": Log(0.1, 20), "ti": Log(0.2, 5), "td": Log(0.02, 2)},
    task_bounds={"delay": Log(0.1, 2), "lag": (0.1, 1)},
    objective="log_load_error",
    minimize=True,
    constraints={
        "sensitivity_margin": (1 / MAX_PEAK, None),
        "complementary_margin": (1 / MAX_PEAK, None),
    },
    named=True,
    units={"ti": "s", "td": "s", "delay": "s", "lag": "s"},
)
register_problem("PID-v0", problem)
