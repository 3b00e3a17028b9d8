"""What each part of PT-ES is worth: the table of docs/pt-es.md, as Markdown.

    python benchmarks/ptes_ablation.py [--seeds 3] [--problems NAME...] [--variants NAME...]

To save the time of fitting networks, the figure is the mean fitness of what the network would be
fitted to.
"""

import argparse
from dataclasses import fields

import gymnasium as gym
import numpy as np

from ptme_gym import PTES
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.ptes.search import PTESSearch

BUDGETS = {
    "Archery": 1_000,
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
#: Each variant's parts and settings.
VARIANTS = {
    "PT-ES": (Parts(), {}),
    **{part.name: (Parts(**{part.name: False}), {}) for part in fields(Parts)},
    "splitting": (Parts(), {"max_experts": 1}),
    "scouts": (Parts(), {"scout_share": 0.0}),
    "duels": (Parts(), {"duels": False}),
}


def mean_fitness(name, seed, parts, settings):
    problem = gym.make(f"PTME{name}-v0").unwrapped.problem
    tasks = np.random.default_rng(0).random((1_000, problem.task_bounds.dim))
    search_class = type("Ablated", (PTESSearch,), {"parts": parts})
    agent_class = type("Ablated", (PTES,), {"search_class": search_class})
    search = agent_class(problem, seed=seed, **settings).learn(BUDGETS[name])._search
    solutions = problem.solution_bounds.from_unit(search.answers(tasks))
    return problem.fitness(solutions, problem.task_bounds.from_unit(tasks)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", default=list(BUDGETS), choices=BUDGETS)
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS)
    arguments = parser.parse_args()
    print("| problem | evaluations | " + " | ".join(arguments.variants) + " |")
    print("|---" * (len(arguments.variants) + 2) + "|")
    for name in arguments.problems:
        runs = [
            [mean_fitness(name, seed, *VARIANTS[variant]) for seed in range(arguments.seeds)]
            for variant in arguments.variants
        ]
        cells = " | ".join(f"{median:.4g}" for median in np.median(runs, axis=1))
        print(f"| {name} | {BUDGETS[name]:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
