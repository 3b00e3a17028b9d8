"""Balance CARL's pole whatever its context: a contextual RL benchmark as a problem.

CARL asks for a Gymnasium older than ours, but runs on ours. So install it without its pins:

    pip install configspace omegaconf pygame && pip install --no-deps carl-bench
"""

from carl.envs import CARLCartPole

from ptme_gym import PTES, episodic_problem, evaluate


def set_context(env, task, wrapped):
    wrapped.context.update(task)
    wrapped.context_id = 0  # setting this makes CARL apply the context


problem = episodic_problem(
    lambda: CARLCartPole(obs_context_features=[]),  # the policy is given the context as its task
    task_bounds={"force_mag": (5.0, 15.0), "gravity": (3.7, 15.0)},
    set_task=set_context,
    reuse_env=True,  # set_context does not build on earlier tasks
    max_steps=100,
    n_test_tasks=50,
    fitness_bounds=(0.0, 100.0),
)

if __name__ == "__main__":
    agent = PTES(problem, seed=0).learn(800)
    print(f"mean return: {evaluate(agent).mean_fitness:.4f}")
