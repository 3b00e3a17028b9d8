"""Balance a pole whatever the motor and the gravity: a multi-step environment as a problem."""

from ptme_gym import PTES, episodic_problem, evaluate

# These are attributes of the environment. Pass set_task= where setting one is not enough.
problem = episodic_problem(
    "CartPole-v1",
    task_bounds={"force_mag": (5.0, 15.0), "gravity": (3.7, 15.0)},
    max_steps=100,
    n_test_tasks=50,
    fitness_bounds=(0.0, 100.0),
)

if __name__ == "__main__":
    agent = PTES(problem, seed=0).learn(800)
    print("weights and bias for 10 N on Earth:", agent.solve([10.0, 9.8]))
    print(f"mean return: {evaluate(agent).mean_fitness:.4f}")
