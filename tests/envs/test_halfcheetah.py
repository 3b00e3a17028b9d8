from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import make_agent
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
