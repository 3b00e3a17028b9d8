"""PT-BO with each part taken out, on a problem of the kind that the part is there for.

    python benchmarks/ptbo_ablation.py [--seeds N...] [--parts NAME...] [--on PROBLEM BUDGET]

It prints medians over the seeds, with the worst seed; lower is better (see ptbo_problems.py). To
save time it scores the model's best solutions on 128 tasks, and fits no network to them.
"""

import argparse
import warnings
from functools import cache

import numpy as np
from ptbo_problems import make

from ptme_gym import PTBO
from ptme_gym.agents.ptbo.parts import Parts

#: For each part, the problem and the budget.
CASES = {
    "inner_opening": ("Rosenbrock", 300),
    "rare_hits": ("Archery", 200),
    "bowl": ("Sphere", 500),
    "waves": ("Sphere", 500),
    "pruning": ("WavySphere", 300),
    "careful_pruning": ("WavySphere", 300),
    "bowl_restarts": ("WavySphere", 300),
    "learnt_priors": ("WavySphere", 300),
    "noise_bands": ("Skewed", 200),
    "robust_loss": ("Outliers", 200),
    "censoring": ("Sparse", 300),
    "model_selection": ("Arm", 100),
    "warps": ("Rosenbrock", 300),
    "directions": ("Arm", 100),
    "task_kernel": ("Arm", 100),
    "penalties": ("Cliff", 200),
    "failure_model": ("Cliff", 200),
    "centre_steps": ("Rosenbrock", 300),
    "centre_trials": ("Rosenbrock", 300),
    "trust_region": ("Rosenbrock", 300),
    "distant_starts": ("Jump", 1_000),
    "pessimism": ("Rosenbrock", 300),
    "mean_floor": ("Rosenbrock", 300),
    "centre_default": ("Rastrigin", 300),
}


@cache
def measure(name, budget, parts_off, seeds):
    found = []
    for seed in seeds:
        problem, tasks, figures = make(name, 0, 128)
        agent = PTBO(problem, seed=seed, on_error="skip")
        agent._search.parts = Parts(*parts_off)
        unit, rng = problem.task_bounds.to_unit(tasks), np.random.default_rng(0)
        solutions = agent.learn(budget)._search.best_solutions(unit, rng)
        found.append(figures(problem.solution_bounds.from_unit(solutions)).mean())
    return f"{np.median(found):.3g} ({max(found):.3g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--parts", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--on", nargs=2, metavar=("PROBLEM", "BUDGET"), help="not the part's own")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*evaluations failed")
    print("| part | problem | with | without |\n|---|---|---|---|")
    for part in options.parts:
        name, budget = (options.on[0], int(options.on[1])) if options.on else CASES[part]
        whole, without = (measure(name, budget, off, tuple(options.seeds)) for off in ((), (part,)))
        print(f"| `{part}` | {name}, {budget:,} | {whole} | {without} |", flush=True)


if __name__ == "__main__":
    main()
