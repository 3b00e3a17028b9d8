"""Other people's models are shown the observations that they learnt on, or refused."""

from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from ptme_gym import (
    Choice,
    Problem,
    UsageError,
    episodic_problem,
    evaluate,
    make_agent,
    register_problem,
)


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
    assert evaluate(model, "Line-v0") == evaluate(model, wrapped)
    assert evaluate(model, wrapped).mean_fitness == pytest.approx(-5, abs=0.2)
    model.env = None
    with pytest.raises(UsageError, match="action space"):
        evaluate(model, "Line-v0")


class Echo:
    """Gives its observation as its action."""

    def __init__(self, env=None):
        self.env = env

    def predict(self, observations, deterministic):
        return observations, None


class Halved(gym.Wrapper):
    def step(self, action):
        observation, _, *rest, info = self.env.step(action / 2)
        return observation, -info["cost"], *rest, info


def test_a_model_sees_and_acts_through_its_own_wrappers_and_leaves_them_alone():
    env = gym.make("Line-v0")
    env = gym.wrappers.TransformObservation(env, lambda one: 1 - one, env.observation_space)
    env = gym.wrappers.NormalizeObservation(Halved(gym.wrappers.NormalizeReward(env)))
    env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 4.0
    shares = (np.arange(512) + 0.5) / 512
    true = -np.abs(5 * ((0.5 - shares) / 4 + 1) - 2 * (1 + 3 * shares)).mean()
    for scores in (evaluate(Echo(env), "Line-v0"), evaluate(Echo(), env), evaluate(Echo(env), env)):
        assert scores.mean_fitness == pytest.approx(true, abs=0.01)
    assert env.update_running_mean and env.obs_rms.count < 1
    with pytest.raises(UsageError, match="VecFrameStack"):
        evaluate(Echo(VecFrameStack(make_vec_env("Line-v0"), 2)), "Line-v0")


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize("watch", [Monitor, lambda env: make_vec_env(lambda: env)])
def test_a_wrapper_that_only_watches_changes_no_score(watch):
    def scores(agent, env=None):
        return pytest.approx(astuple(evaluate(agent, env, n_test_tasks=64)), rel=1e-3)

    bare, watched = gym.make("PTMEMotor-v0"), watch(gym.make("PTMEMotor-v0"))
    assert evaluate(Echo(), bare, n_test_tasks=64) == evaluate(Echo(), watched, n_test_tasks=64)
    agent, behind = (make_agent("random", env, seed=0).learn(60) for env in (bare, watched))
    expected = astuple(evaluate(agent, n_test_tasks=64))
    assert expected == scores(agent, watched) and expected == scores(behind)
    changed = gym.wrappers.ClipReward(bare, -1e9, 1e9)
    assert evaluate(agent, changed, n_test_tasks=64).mean_fitness == pytest.approx(expected[2])


@pytest.mark.parametrize("observe_task", [False, True])
@pytest.mark.parametrize("stacks", [False, True])
def test_a_model_plays_episodes_through_its_wrappers(observe_task, stacks):
    options = {"max_steps": 5, "vary_start_states": False, "fitness_bounds": (-50, 0)}
    problem = episodic_problem("Pendulum-v1", {"g": (5, 15)}, n_test_tasks=4, **options)
    env = problem.make_env(observe_task=observe_task)
    env = gym.wrappers.FrameStackObservation(env, 2) if stacks else env
    model = PPO("MlpPolicy", gym.wrappers.TransformReward(env, abs), seed=0)
    model.policy.action_net.weight.data *= 100
    total = 0.0
    for task in problem.task_source.for_tests(4):
        observation, _ = env.reset(seed=0, options={"task": task})
        for _ in range(5):
            observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
            total += reward / 4
    assert evaluate(model, problem).mean_fitness == pytest.approx(total)
    model.env = None
    assert evaluate(model, env).mean_fitness == pytest.approx(total)


def test_a_model_is_shown_a_choice_s_code_and_picks_by_the_largest_action():
    sides = [{"x": Choice("c", "a", "b")}, {"t": Choice("b", "c", "a")}]
    problem = Problem(lambda x, t: float(x["x"] == t["t"]), *sides, named=True, n_test_tasks=12)
    assert evaluate(Echo(), problem).mean_fitness == 1
