"""Step-by-step reinforcement learning against a search over a controller's weights.

Prints each agent's mean return on the test tasks, for the same number of episodes. The runs are
kept in --out, with a report for each environment, and the same command goes on from there.

    python benchmarks/steps_or_weights.py [--environments swimmer] [--agents ptes] [--seeds 0 1 2]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym import compare, episodic_problem
from ptme_gym.envs.halfcheetah import halfcheetah

# The settings that docs/controllers.md advises for a robot.
ROBOT = {"standardize": True, "start": "zero", "max_steps": 300}
TEST_TASKS = 50
AGENTS = {
    "ptes": "ptes",
    "ppo-steps": "ppo-steps",
    "sac-steps": "sac-steps",
    # For rewards that come late. RL Baselines3 Zoo has this discount for MountainCarContinuous.
    "ppo-steps-long": ("ppo-steps", {"gamma": 0.9999, "gae_lambda": 0.98}),
}


def set_viscosity(env: Any, task: dict[str, float]) -> None:
    env.model.opt.viscosity = task["viscosity"]


def swimmer() -> Any:
    """A stroke pays off only many steps later."""
    tasks = {"viscosity": (0.05, 0.5)}
    options = {"fitness_bounds": (0, 120), "name": "Swimmer", "reuse_env": True, **ROBOT}
    return episodic_problem("Swimmer-v5", tasks, set_viscosity, **options)


def mountain_car() -> Any:
    """Only the goal pays, and every push on the way costs."""
    options = {"fitness_bounds": (0, 100), "name": "MountainCar", **ROBOT}
    return episodic_problem("MountainCarContinuous-v0", {"power": (0.001, 0.002)}, **options)


#: Each problem, and its budget in episodes.
ENVIRONMENTS = {
    "halfcheetah": (halfcheetah, 1_000),
    "swimmer": (swimmer, 500),
    "mountaincar": (mountain_car, 500),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--environments", nargs="+", choices=ENVIRONMENTS, default=[*ENVIRONMENTS])
    parser.add_argument("--agents", nargs="+", choices=AGENTS, default=["ptes", "ppo-steps"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, help="by default 1,000 on HalfCheetah, else 500")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/steps-or-weights"))
    options = parser.parse_args()
    for name in options.environments:
        make, budget = ENVIRONMENTS[name]
        problem, budget = make(), options.episodes or budget
        results = compare(
            problem,
            {agent: AGENTS[agent] for agent in options.agents},
            seeds=options.seeds,
            budget=budget,
            n_test_tasks=TEST_TASKS,
            n_policy_tests=1,
            workers=options.workers,
            out=options.out / f"{name}-{budget}",
            quiet=True,
        )
        for agent, returns in results.scores(problem.name, "mean_fitness").items():
            each = ", ".join(f"{one:,.1f}" for one in returns)
            print(f"{name}, {budget:,} episodes, {agent}: {np.median(returns):,.1f} ({each})")
        for failure in results.failures:
            print(failure)


if __name__ == "__main__":
    main()
