import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from stable_baselines3 import PPO

from ptme_gym import PTME, evaluate, make_agent

ARCHERY = "PTMEArchery-v0"
NAMES = ["ptme", "ptes", "ptbo", "ppo", "ppo-paper", "sac", "td3"]
OBSERVATIONS = np.random.default_rng(0).random((100, 2), np.float32)


@pytest.fixture(scope="module")
def agents():
    budgets = dict.fromkeys(NAMES, 700) | {"ptbo": 100}
    return {name: make_agent(name, ARCHERY, seed=0).learn(n) for name, n in budgets.items()}


@pytest.mark.usefixtures("brief_training")
def test_ppo_loads_and_trains_the_export_without_this_package(agents, python):
    np.save("observations.npy", OBSERVATIONS)
    for name, agent in agents.items():
        agent.export_sb3(f"{name}.zip")
    code = f"""
import sys
sys.modules["ptme_gym"] = None
import gymnasium, numpy
from stable_baselines3 import PPO

class Env(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1, (2,))
    action_space = gymnasium.spaces.Box(-1, 1, (2,))
    def reset(self, seed=None, options=None): return self.observation_space.sample(), {{}}
    def step(self, action): return self.reset()[0], float(action[0]), True, False, {{}}

for name in {NAMES}:
    model = PPO.load(name + ".zip", env=Env(), n_steps=256)
    numpy.save(name, model.predict(numpy.load("observations.npy"), deterministic=True)[0])
    model.learn(256)
"""
    python("-c", code)
    for name, agent in agents.items():
        np.testing.assert_allclose(np.load(f"{name}.npy"), agent.predict(OBSERVATIONS)[0], 0, 1e-5)


@pytest.mark.parametrize(("name", "env_id"), [("ptme", "PTMEArm-v0"), ("ptes", ARCHERY)])
def test_fine_tuning_does_not_wreck_the_policy(name, env_id):
    env = gym.make(env_id)
    agent = make_agent(name, env, seed=0).learn(20_000)
    agent.export_sb3("policy")
    model = PPO.load("policy", env=env, seed=0)
    rewards = agent.problem.fitness(
        agent.solve(tasks := agent.problem.gym_spaces.tasks(OBSERVATIONS)), tasks
    )
    values = model.policy.predict_values(torch.tensor(OBSERVATIONS)).detach().numpy().ravel()
    assert np.abs(values - rewards).mean() < 0.05
    model.learn(4_096)
    assert evaluate(model, env).inference_score > evaluate(agent).inference_score - 0.005


@pytest.mark.parametrize("name", NAMES)
def test_onnx_maps_own_units_to_own_units_and_clips(name, agents):
    agent = agents[name]
    agent.export_onnx("policy.onnx")
    tasks = np.vstack([agent.problem.gym_spaces.tasks(OBSERVATIONS), [1e3, -1e3]]).astype(
        np.float32
    )
    (solutions,) = onnxruntime.InferenceSession("policy.onnx").run(["solution"], {"task": tasks})
    np.testing.assert_allclose(solutions, agent.solve(tasks.clip([5, -10], [40, 10])), 0, 1e-5)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setattr("ptme_gym.core.errors.find_spec", lambda module: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[onnx\]"$'):
        PTME(ARCHERY).learn(5).export_onnx("policy.onnx")
