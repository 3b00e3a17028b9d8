"""Export PT-ME's policy, and go on training it with Stable-Baselines3's PPO."""

import gymnasium as gym
from stable_baselines3 import PPO

from ptme_gym import PTME, evaluate

env = gym.make("PTMEArchery-v0")
PTME(env, seed=0).learn(5_000).export_sb3("policy.zip")

model = PPO.load("policy.zip", env=env, seed=0)
print(f"inference score before: {evaluate(model, env).inference_score:.4f}")
model.learn(8_192)
print(f"inference score after: {evaluate(model, env).inference_score:.4f}")
