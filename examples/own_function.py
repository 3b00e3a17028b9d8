"""Tune a PD controller for any mass: a problem from a plain function.

Run this file, or compare agents on it: ptme compare examples/own_function.py:problem
"""

from ptme_gym import PTES, Problem, evaluate


def tracking_cost(solution, task):
    """The error and effort of moving a mass to position 1."""
    (kp, kd), (mass,) = solution.tolist(), task.tolist()
    position = speed = cost = 0.0
    for _ in range(100):
        force = kp * (1 - position) - kd * speed
        speed += 0.02 * force / mass
        position += 0.02 * speed
        cost += 0.02 * ((1 - position) ** 2 + 0.001 * force**2)
    return cost


problem = Problem(
    tracking_cost,
    solution_bounds={"kp": (0, 50), "kd": (0, 20)},
    task_bounds={"mass": (0.5, 4.0)},
    units={"mass": "kg"},
    minimize=True,
)

if __name__ == "__main__":
    agent = PTES(problem, seed=0, workers=2).learn(3_000)
    print("kp and kd for 2 kg:", agent.solve([2.0]))
    print(f"mean cost: {evaluate(agent).mean_fitness:.4f}")
