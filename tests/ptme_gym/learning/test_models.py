"""Other people's models are shown the observations that they learnt on, or refused."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from ptme_gym import Choice, Problem, UsageError, evaluate, make_agent, register_problem


@pytest.fixture(autouse=True)
def _registered(line):
    register_problem("Line-v0", line(n_test_tasks=512))


def test_vec_normalize_s_statistics_are_used_and_missed():
    envs = VecNormalize(make_vec_env("Line-v0", 20, seed=0))
    model = PPO("MlpPolicy", envs, n_steps=10, batch_size=200, learning_rate=3e-3, seed=0)
    model.learn(1_000).save("model.zip")
    observations = np.linspace(0, 1, 512, dtype=np.float32)[:, None]
    actions, _ = model.predict(envs.normalize_obs(observations), deterministic=True)
    true = -np.abs(5 * (actions + 1) - 2 * (1 + 3 * observations)).mean()
    loaded = PPO.load("model.zip")
    for scores in (evaluate(model, "Line-v0"), evaluate(loaded, envs)):
        assert scores.mean_fitness == pytest.approx(true, abs=0.01)
    with pytest.raises(UsageError, match=r"VecNormalize\.load"):
        evaluate(loaded, "Line-v0")


def test_a_model_of_other_spaces_is_refused():
    with pytest.raises(UsageError, match=r"observation space .* pass the agent"):
        evaluate(make_agent("ppo", "Line-v0").model, "Line-v0")
    ends = np.float32([0]), np.float32([1])
    model = PPO("MlpPolicy", wrapped := gym.wrappers.RescaleAction(gym.make("Line-v0"), *ends))
    with pytest.raises(UsageError, match="action space"):
        evaluate(model, "Line-v0")
    assert evaluate(model, wrapped, n_test_tasks=512).mean_fitness == pytest.approx(-5, abs=0.2)


def test_a_wrapper_that_the_test_leaves_out_is_warned_of():
    env = gym.make("Line-v0")
    flipped = gym.wrappers.TransformObservation(env, lambda one: 1 - one, env.observation_space)
    with pytest.warns(UserWarning, match="TransformObservation"):
        evaluate(PPO("MlpPolicy", flipped), "Line-v0")


def test_a_model_is_shown_a_choice_s_code_and_picks_by_the_largest_action():
    class Echo:
        def predict(self, observations, deterministic):
            return observations, None

    sides = [{"x": Choice("c", "a", "b")}, {"t": Choice("b", "c", "a")}]
    problem = Problem(lambda x, t: float(x["x"] == t["t"]), *sides, named=True, n_test_tasks=12)
    assert evaluate(Echo(), problem).mean_fitness == 1
