"""What each rule of PT-ES is worth: the table of docs/pt-es.md, as Markdown.

    python benchmarks/ptes_ablation.py [--seeds 3] [--problems NAME...] [--variants NAME...]

A rule is switched off by a setting, or by giving one of its constants a neutral value. To save the
time of fitting networks, the figure is the mean fitness of what the network would be fitted to.
"""

import argparse
from contextlib import ExitStack
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from ptme_gym import PTES
from ptme_gym.agents.ptes.polynomials import polynomials

BUDGETS = {
    "Archery": 1_000,
    "Arm": 3_000,
    "Sparse": 2_000,
    "Jump": 10_000,
    "Rugged": 10_000,
    "Noisy": 5_000,
    "Valley": 30_000,
    "Wide": 5_000,
    "Ackley": 5_000,
    "LinearSphere": 3_000,
    "Rosenbrock": 20_000,
    "Gate": 30_000,
    "QuadraticProgram": 30_000,
    "Large": 20_000,
}
#: Only run when named: each run takes minutes.
SLOW = {"HalfCheetah": 6_000}
#: A key with a dot is a constant of a module of PT-ES; any other is a setting.
VARIANTS = {
    "PT-ES": {},
    "all terms move": {
        "relevance._DIRECTION_NOISE": 1e-9,
        "relevance._DEGREE_NOISE": 1e-9,
        "relevance._LEAST_NOISE": 1e-9,
    },
    "quadratic means": {"polynomials._MAX_DEGREE": 2},
    "no splitting": {"max_experts": 1},
    "no scouts": {"scout_share": 0.0},
    "no duels": {"duels": False},
    "no breakthroughs": {"ranks._MAX_BREAKTHROUGH": 1.0},
    "no visits": {"frontier._CLEAR": np.inf},
    "no stragglers": {"frontier._BEHIND": 1e100},
    "no path in the covariance": {"gaussians._PATH_RATE": 0.0},
    "no persistence": {"gaussians._PERSISTENCE": 0.0},
    "no drift": {"gaussians._DRIFT": 0.0},
    "no extra weight for lengths": {"gaussians._LENGTH_DIMS": np.inf},
    "no average": {"experts._AVERAGE_RATE": 1e9},
    "uniform opening": {"opening._CLOSEST": 1.0},
}


def mean_fitness(name, seed, variant):
    problem = gym.make(f"PTME{name}-v0").unwrapped.problem
    tasks = np.random.default_rng(0).random((1_000, problem.task_bounds.dim))
    with ExitStack() as stack:
        for key in filter(lambda key: "." in key, variant):
            stack.enter_context(patch(f"ptme_gym.agents.ptes.{key}", variant[key]))
        polynomials.cache_clear()
        settings = {key: value for key, value in variant.items() if "." not in key}
        team = PTES(problem, seed=seed, **settings).learn((BUDGETS | SLOW)[name])._team
        solutions = team.answers(team.owners(tasks), tasks).clip(0, 1)
    solutions = problem.solution_bounds.from_unit(solutions)
    return problem.fitness(solutions, problem.task_bounds.from_unit(tasks)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", default=list(BUDGETS), choices=BUDGETS | SLOW)
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS)
    arguments = parser.parse_args()
    print("| problem | evaluations | " + " | ".join(arguments.variants) + " |")
    print("|---" * (len(arguments.variants) + 2) + "|")
    for name in arguments.problems:
        runs = [
            [mean_fitness(name, seed, VARIANTS[variant]) for seed in range(arguments.seeds)]
            for variant in arguments.variants
        ]
        cells = " | ".join(f"{median:.4g}" for median in np.median(runs, axis=1))
        print(f"| {name} | {(BUDGETS | SLOW)[name]:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
