"""CartPole with any pole: the worked example of ``episodic_problem``."""

from typing import Any

from ptme_gym.envs.episodic import episodic_problem
from ptme_gym.problem.problem import Problem

_STEPS = 500
# One large batch takes under a second, although a search's small ones make its rows look slow.
_BATCHED_TEST_TASKS = 10_000


def cartpole(vectorized: bool = True) -> Problem:
    """Balance the pole of Gymnasium's CartPole-v1 with a linear controller.

    Task:
        ``pole_length`` 0.2..4 m and ``pole_mass`` 0.05..2 kg.

    Solution:
        Four weights and a bias, each -1..1. The cart is pushed right if their sum is positive.

    Fitness:
        The share of 500 steps for which the pole stays up, from a start with all four state
        values at 0.04.

    Arguments:
        ``vectorized=False`` runs one episode at a time, with the same results.
    """
    return episodic_problem(
        "CartPole-v1",
        task_bounds={"pole_length": (0.2, 4.0), "pole_mass": (0.05, 2.0)},
        set_task=_set_pole,
        reward_scale=1 / _STEPS,
        reset_options={"low": 0.04, "high": 0.04},
        vary_start_states=False,
        max_steps=_STEPS,
        reuse_env=True,
        vectorized=vectorized,
        check_env=False,
        fitness_bounds=(0.0, 1.0),
        name="PTMECartPole-v0",
        units={"pole_length": "m", "pole_mass": "kg"},
        n_test_tasks=_BATCHED_TEST_TASKS if vectorized else None,
        n_policy_tests=3,
    )


def _set_pole(env: Any, task: dict[str, Any]) -> None:
    env.length = task["pole_length"] / 2  # Gymnasium stores half the length
    env.masspole = task["pole_mass"]
    env.total_mass = env.masspole + env.masscart
    env.polemass_length = env.masspole * env.length
