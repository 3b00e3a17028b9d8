"""Shape an airfoil of least drag, for each Reynolds number and lift.

The aerodynamics are NeuralFoil's (github.com/peterdsharpe/NeuralFoil). Each surface has eight
Kulfan weights. The limits are ours.

    ptme train examples/engineering/airfoil.py:Airfoil-v0 --budget 10000
"""

import numpy as np
from neuralfoil import get_aero_from_kulfan_parameters
from scipy.stats import binom

from ptme_gym import Log, Problem, register_problem

#: The least thickness at five stations along the chord. Both are shares of the chord.
STATIONS = np.array([0.1, 0.33, 0.6, 0.9, 0.97])
MIN_THICKNESS = np.array([0.06, 0.12, 0.05, 0.014, 0.003])
#: What each weight adds to a surface's height at each station: Bernstein polynomials, tapered.
HEIGHTS = binom.pmf(np.arange(8)[:, None], 7, STATIONS) * np.sqrt(STATIONS) * (1 - STATIONS)


def simulate(solutions, tasks):
    upper, lower, nose, alpha = solutions[:, :8], solutions[:, 8:16], *solutions[:, 16:].T
    reynolds, lift = tasks.T
    shape = {
        "upper_weights": upper.T,
        "lower_weights": lower.T,
        "leading_edge_weight": nose,
        "TE_thickness": np.zeros_like(nose),
    }
    aero = get_aero_from_kulfan_parameters(shape, alpha=alpha, Re=reynolds, model_size="medium")
    return {
        "log_drag": np.log(aero["CD"]),
        "lift_ratio": aero["CL"] / lift,
        "moment": aero["CM"],
        "confidence": aero["analysis_confidence"],
        "spare_thickness": (upper - lower) @ HEIGHTS - MIN_THICKNESS,
    }


problem = Problem(
    simulate,
    solution_bounds={
        **{f"upper{i}": (0.05, 0.45) for i in range(8)},
        **{f"lower{i}": (-0.3, 0.2) for i in range(8)},
        "nose": (-0.3, 0.5),
        "alpha": (-2, 10),
    },
    task_bounds={"reynolds": Log(2e5, 3e6), "lift": (0.5, 1.3)},
    objective="log_drag",
    minimize=True,
    constraints={
        "lift_ratio": (1, None),
        "moment": (-0.133, None),
        "confidence": (0.9, None),  # keeps the search where NeuralFoil can be trusted
        "spare_thickness": (0, None),
    },
    vectorized=True,
    units={"alpha": "degrees"},
)
register_problem("Airfoil-v0", problem)
