"""What SB3's own PPO learns from the reward of a problem with limits.

It learns from nothing, and then fine-tunes the exports of our agents. Each figure is a feasible
share and a mean fitness, in which an infeasible task counts as the worst.

    python benchmarks/stock_ppo.py [--seeds 0 1 2] [--exports ptes:10000 auto:100]
"""

import argparse
import tempfile
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO

from ptme_gym import evaluate, make_agent


def figures(model, env):
    scores = evaluate(model, env)
    return f"{scores.feasible_share:.1%} ({scores.mean_fitness:.4g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--env", default="PTMEMotor-v0")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--exports", nargs="*", default=["ptes:10000", "auto:100"])
    parser.add_argument("--updates", type=int, default=10, help="of 2,048 steps of fine-tuning")
    options = parser.parse_args()
    for seed in options.seeds:
        env = gym.make(options.env)
        model = PPO("MlpPolicy", env, seed=seed).learn(options.steps)
        print(f"seed {seed}, PPO after {options.steps:,} steps: {figures(model, env)}", flush=True)
        for name, budget in (one.split(":") for one in options.exports):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "policy.zip")
                make_agent(name, env, seed=seed).learn(int(budget)).export_sb3(path)
                model = PPO.load(path, env=env, seed=seed)
            curve = [figures(model, env)]
            curve += [figures(model.learn(2_048), env) for _ in range(options.updates)]
            print(f"seed {seed}, fine-tuning {name}: {', '.join(curve)}", flush=True)


if __name__ == "__main__":
    main()
