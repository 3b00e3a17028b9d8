"""Gymnasium's HalfCheetah under any gravity: a real robot's controller as a problem."""

from typing import Any

import gymnasium as gym
import numpy as np

from ptme_gym.core.errors import require_extra
from ptme_gym.envs.episodic import EpisodicProblem, episodic_problem

_STEPS = 300
# The speed that scores 1, in m/s. Each step's reward is the speed, less a little for the effort.
_TOP_SPEED = 10.0
# Steps of 0.1 in weights of -1..1. Much smaller ones barely move the robot, and the noise of the
# start state hides what they change.
_START_SPREAD = 0.05
# The mean of so many episodes is good to a few percent, and takes seconds.
_TEST_TASKS = 200

# What standardize=True measures, rounded. Written out, it is the same on every machine and free.
# fmt: off
_MEAN = (
    -0.11, 0.08, 0.0, 0.03, -0.01, 0.04, -0.05, -0.03, 0.0, -0.02, -0.02,
    0.16, -0.17, 0.45, -0.23, 0.07, 0.07,
)
_DEVIATION = (
    0.11, 0.35, 0.27, 0.29, 0.28, 0.36, 0.33, 0.32, 0.72, 0.77, 1.58,
    5.77, 6.96, 7.04, 6.41, 6.59, 6.08,
)
# fmt: on


def halfcheetah(hidden_units: int = 0) -> EpisodicProblem:
    """Make Gymnasium's HalfCheetah-v5 run under any gravity. Needs the extra ``mujoco``.

    Task:
        ``gravity`` 4..16 m/s^2.

    Solution:
        A linear controller on 17 standardised observations: for each of 6 joints, 17 weights and
        a bias, each -1..1. Agents start at zero.

    Fitness:
        The return of 300 steps, from a random start state that is new in every evaluation.
        Standing still scores 0, and a return of 3,000 scores 1.

    Arguments:
        ``hidden_units`` gives the controller a hidden layer of that width.
    """
    require_extra("mujoco", "mujoco", "imageio")
    return episodic_problem(
        _make_cheetah,
        task_bounds={"gravity": (4.0, 16.0)},
        set_task=_set_gravity,
        max_steps=_STEPS,
        standardize=(np.array(_MEAN), np.array(_DEVIATION)),
        hidden_units=hidden_units,
        vary_start_states=True,
        reuse_env=True,
        check_env=False,
        start="zero",
        start_spread=_START_SPREAD,
        fitness_bounds=(0.0, _TOP_SPEED * _STEPS),
        name="PTMEHalfCheetah-v0",
        units={"gravity": "m/s²"},
        n_test_tasks=_TEST_TASKS,
    )


def _make_cheetah(**arguments: Any) -> gym.Env[Any, Any]:
    """The environment without its wrappers, which only check and count."""
    import mujoco

    # Newer MuJoCo warns of an attribute in Gymnasium's model, and logs that to the current folder.
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        return gym.make("HalfCheetah-v5", **arguments).unwrapped
    finally:
        mujoco.set_mju_user_warning(handler)


def _set_gravity(env: Any, task: dict[str, Any]) -> None:
    env.model.opt.gravity[2] = -task["gravity"]
