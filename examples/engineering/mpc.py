"""Explicit model predictive control: for each state, the six forces that bring a plant to rest.

The plant is two unit masses, joined by a spring and lightly damped. The force pushes the first.
It needs no simulator but SciPy.

    ptme train examples/engineering/mpc.py:MPC-v0 --budget 1000
"""

import numpy as np
from scipy.signal import cont2discrete

from ptme_gym import Problem, register_problem

STEP_SECONDS, HORIZON = 0.6, 6
# The state is both positions, then both speeds.
DYNAMICS = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.1, 0], [1, -1, 0, -0.1]])
PUSH = np.array([[0], [0], [1], [0]])
A, B, *_ = cont2discrete((DYNAMICS, PUSH, np.eye(4), np.zeros((4, 1))), STEP_SECONDS)
STATE_WEIGHTS, FORCE_WEIGHT = np.array([1, 3, 0.3, 0.3]), 0.1


def simulate(forces, starts):
    states = [starts]
    for step in range(HORIZON):
        states.append(states[-1] @ A.T + forces[:, [step]] @ B.T)
    path = np.stack(states[1:], axis=1)  # (evaluations, steps, state)
    return {
        "effort": (path**2 @ STATE_WEIGHTS + FORCE_WEIGHT * forces**2).sum(axis=1),
        "speeds": path[..., 2],
        "stretches": path[..., 0] - path[..., 1],
    }


problem = Problem(
    simulate,
    solution_bounds={f"force{step}": (-1.5, 1.5) for step in range(HORIZON)},
    task_bounds={"x1": (0.4, 1), "x2": (0.4, 1), "v1": (-0.3, 0.3), "v2": (-0.3, 0.3)},
    objective="effort",
    minimize=True,
    constraints={"speeds": (-0.5, 0.5), "stretches": (-0.7, 0.7)},
    vectorized=True,
)
register_problem("MPC-v0", problem)
