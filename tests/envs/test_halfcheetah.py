from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import episodic_problem, make_agent
from ptme_gym.envs.halfcheetah import halfcheetah

pytest.importorskip("mujoco")


def test_an_episode_is_gymnasium_s_own_under_that_gravity():
    problem = halfcheetah()
    controller = problem.controller(np.random.default_rng(0).normal(0, 0.1, 108))
    assert list(Path().iterdir()) == []
    ours, theirs = problem.make_env([5.0]), gym.make("HalfCheetah-v5", max_episode_steps=300)
    theirs.unwrapped.model.opt.gravity[:] = 0, 0, -5
    observation, _ = ours.reset(seed=3)
    theirs.reset(seed=3)
    for step in range(1, 301):
        action, _ = controller.predict(observation)
        observation, reward, _, truncated, _ = ours.step(action)
        assert (reward, truncated) == (theirs.step(action)[1], step == 300)


def test_agents_start_near_zero_and_no_start_state_repeats():
    problem = halfcheetah()
    assert problem.setup_steps == 0
    _, first = make_agent("ptme", problem, seed=0).ask(20)
    assert (first.mean(), first.std()) == pytest.approx((0, 0.1), abs=0.01)
    still = problem.fitness(np.zeros((3, 108)), np.full((3, 1), 9.8))
    assert len(set(still)) == 3 and np.abs(still).max() < 5


def test_the_fixed_statistics_are_what_standardize_measures():
    def set_gravity(env, task):
        env.model.opt.gravity[2] = -task["gravity"]

    options = {"max_steps": 300, "standardize": True, "check_env": False}
    measured = episodic_problem("HalfCheetah-v5", {"gravity": (4, 16)}, set_gravity, **options)
    mean, deviation = halfcheetah().observation_statistics
    # Episodes are chaotic, so another machine may see another number of them end on the back.
    assert np.median(np.abs(np.log(measured.observation_statistics[1] / deviation))) < 0.05
    assert np.median(np.abs(measured.observation_statistics[0] - mean) / deviation) < 0.05
