"""Drive the mountain car up the hill whatever its engine: a multi-step environment as a problem."""

from ptme_gym import PTES, episodic_problem, evaluate

# `power` is an attribute of the environment. Pass set_task= where setting one is not enough.
problem = episodic_problem(
    "MountainCarContinuous-v0",
    task_bounds={"power": (0.001, 0.003)},
    weight_bound=20.0,
    max_steps=200,
    n_test_tasks=50,
    fitness_bounds=(-20.0, 100.0),
)

if __name__ == "__main__":
    agent = PTES(problem, seed=0).learn(600)
    print("weights and bias for power 0.002:", agent.solve([0.002]))
    print(f"mean return: {evaluate(agent).mean_fitness:.4f}")
