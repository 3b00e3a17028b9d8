"""Run the evaluations yourself, as on a lab rig, and close the program while they run."""

import numpy as np

from ptme_gym import PTBO, Problem, load_agent

rng = np.random.default_rng(0)


def measure(solutions, tasks):
    """Stands for the rig: the yield is highest at a temperature that rises with the flow."""
    return 90 - 0.02 * (solutions[:, 0] - (40 + 5 * tasks[:, 0])) ** 2


problem = Problem(None, solution_bounds={"temperature": (20, 100)}, task_bounds={"flow": (1, 8)})
agent = PTBO(problem, seed=0)

# Measurements from earlier experiments give a warm start.
tasks, solutions = rng.uniform(1, 8, (20, 1)), rng.uniform(20, 100, (20, 1))
agent.tell(tasks, solutions, measure(solutions, tasks))

for _ in range(4):
    tasks, solutions = agent.ask(64)
    agent.save("rig.ptme")

    agent = load_agent("rig.ptme")
    back = rng.permutation(64)[:60]  # results come in any order, and some never do
    agent.tell(tasks[back], solutions[back], measure(solutions[back], tasks[back]))

print(f"temperature for a flow of 4: {agent.solve([4.0])[0]:.4f}")
