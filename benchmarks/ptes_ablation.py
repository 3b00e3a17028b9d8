"""What each part of PT-ES is worth: the table of benchmarks/ablations.md, as Markdown.

    python benchmarks/ptes_ablation.py [--seeds 5] [--parts NAME...] [--problems NAME...]

Each part is switched off on the problems that it is there for, or on those that are named. To save
the time of fitting networks, the figure is the mean fitness of what the network would be fitted to.
On Integers it is the median, and on QuadraticProgram the share of tasks with a broken limit.
"""

import argparse
from functools import cache

import gymnasium as gym
import numpy as np

from ptme_gym import PTES, Choice, Integer, Problem
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.ptes.search import PTESSearch

BUDGETS = {
    "Jump": 10_000,
    "Rugged": 10_000,
    "Wide": 5_000,
    "LinearSphere": 3_000,
    "Rosenbrock": 20_000,
    "Gate": 20_000,
    "Large": 5_000,
    "Integers": 3_000,
    "Labels": 6_000,
    "QuadraticProgram": 100_000,
}
#: The problems of each field of ``Parts``, and of each setting below.
PROBLEMS = {
    "relevance": ["LinearSphere", "Wide"],
    "high_degrees": ["Rugged"],
    "persistence": ["Rugged", "LinearSphere"],
    "drift": ["Rugged"],
    "rank_one": ["Rosenbrock"],
    "centred_opening": ["Large"],
    "breakthroughs": ["Gate"],
    "revisits": ["Gate"],
    "stragglers": ["Gate"],
    "splitting": ["Jump"],
    "scouts": ["Jump"],
    "duels": ["Jump"],
    "integers": ["Integers"],
    "modes": ["Labels"],
    "average": ["QuadraticProgram"],
}
SETTINGS = {
    "splitting": {"max_experts": 1},
    "scouts": {"scout_share": 0},
    "duels": {"duels": False},
}


def integers(x, t):
    """Four real values beside two whole ones, whose jumps cost far more."""
    errors = (x[:, :4] - 0.3 - 0.4 * np.sin(2 * t[:, :1] + range(4)) ** 2) ** 2
    return errors.sum(axis=1) + ((x[:, 4:] - np.round(2 + 3 * t)) ** 2).sum(axis=1)


def labels(x, t):
    """Three labels that each have their own best values, and each suit a third of the tasks."""
    best = np.array([[0.2, 0.8], [0.8, 0.7], [0.4, 0.15]])[x[:, 0].astype(int)] + 0.1 * t
    return ((x[:, 1:] - best) ** 2).sum(axis=1) + 0.05 * (x[:, 0] != np.floor(3 * t[:, 0]))


OWN = {
    "Integers": (integers, [(0, 1)] * 4 + [Integer(1, 8)] * 2),
    "Labels": (labels, [Choice("a", "b", "c"), (0, 1), (0, 1)]),
}


def figure(name, outputs):
    if name == "QuadraticProgram":
        return (outputs["excess"] > 0).any(axis=1).mean()
    return (np.median if name == "Integers" else np.mean)(outputs["fitness"])


@cache
def median_figure(name, without, n_seeds):
    if name in OWN:
        problem = Problem(*OWN[name], [(0, 1)] * 2, vectorized=True, minimize=True)
    else:
        stated = {"constraints": True} if name == "QuadraticProgram" else {}
        problem = gym.make(f"PTME{name}-v0", **stated).unwrapped.problem
    parts = Parts(**{without: False}) if without and without not in SETTINGS else Parts()
    search_class = type("Ablated", (PTESSearch,), {"parts": parts})
    agent_class = type("Ablated", (PTES,), {"search_class": search_class})
    tasks, figures = np.random.default_rng(0).random((1_000, problem.task_bounds.dim)), []
    for seed in range(n_seeds):
        agent = agent_class(problem, seed=seed, **SETTINGS.get(without, {})).learn(BUDGETS[name])
        solutions = problem.solution_bounds.from_unit(agent._search.answers(tasks))
        figures.append(
            figure(name, problem.outputs(solutions, problem.task_bounds.from_unit(tasks)))
        )
    return np.median(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--parts", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--problems", nargs="+", choices=BUDGETS)
    arguments = parser.parse_args()
    print("| part | problem | evaluations | with it | without it |\n|---|---|---|---|---|")
    for part in arguments.parts:
        for name in arguments.problems or PROBLEMS[part]:
            on, off = (median_figure(name, without, arguments.seeds) for without in (None, part))
            print(f"| `{part}` | {name} | {BUDGETS[name]:,} | {on:.4g} | {off:.4g} |", flush=True)


if __name__ == "__main__":
    main()
