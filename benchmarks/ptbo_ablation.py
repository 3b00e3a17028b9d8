"""PT-BO with each part taken out, on a problem of the kind that the part is there for.

    python benchmarks/ptbo_ablation.py [--seeds N...] [--parts NAME...]

It prints medians over the seeds, with the worst seed; lower is better (see ptbo_problems.py). To
save time it scores the model's best solutions on 128 tasks, and fits no network to them.
"""

import argparse
import warnings
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import numpy as np
from ptbo_problems import make

from ptme_gym import PTBO
from ptme_gym.agents.ptbo.answer import best_solutions

NO_BOWL = {"fitting._CHARGE": np.inf, "proposals._IDLE_BOWL_SHARE": 0.0}
#: For each part: the problem, the budget, and the values that switch the part off.
PARTS = {
    "bowl": ("Sphere", 500, NO_BOWL),
    "waves": ("Sphere", 500, {"waves._MAX_WAVES": 0}),
    "centre-steps": ("Rosenbrock", 300, {"proposals._BOWL_SHARE": 0.0}),
    "trust-region": ("Rosenbrock", 300, {"proposals._LOCAL_SHARE": 0.0}),
    "setbacks": ("Archery", 2_000, {"bowl_fit._SETBACK": 1e100}),
    "new-bowls": ("Valley", 300, {"fitting._NEW_BOWL_GROWTH": np.inf}),
    "noise-bands": ("Skewed", 200, {"bowl_fit._BANDS": 1}),
    "robust-loss": ("Outliers", 200, {"bowl_fit._FREEDOM": 1e6}),
    "proof": ("Outliers", 200, {"answer._PROOF": -1e9}),
    "plateaus": ("Archery", 200, {"data._TIES": np.inf}),
    "hits": ("Archery", 200, {"opening._HIT_SHARE": 0.0}),
    "inner-opening": ("Rosenbrock", 300, {"opening._INNER_SHARE": 0.0}),
    "choice": ("Arm", 100, {"fitting._CHARGE": -np.inf}),
    "directions": ("Arm", 100, {"kernel._DIRECTIONS": 0}),
    "caution": ("Rosenbrock", 300, {"answer._CAUTION": 0.0}),
    "task-kernel": ("Arm", 100, {"kernel._TASK_SHARES": (-30, -30)}),
    "warps": ("Rosenbrock", 300, {"warps._FAMILY": ()}),
    "scouts": ("Jump", 1_000, {"proposals._SCOUT_SHARE": 0.0}),
    "centre-trials": ("Rosenbrock", 300, {"proposals._IDLE_BOWL_SHARE": 0.0}),
    "credible": ("Rosenbrock", 300, {"model._BEST_CREDIBLE": -np.inf}),
    "cliffs": ("Cliff", 200, {"data._CLIFF_HEIGHT": 1e290}),
    "risk": ("Cliff", 200, {"model._RISK_WEIGHT": 0.0}),
}


@cache
def measure(name, budget, changes, seeds):
    found = []
    with ExitStack() as stack:
        for constant, value in changes:
            stack.enter_context(patch(f"ptme_gym.agents.ptbo.{constant}", value))
        for seed in seeds:
            problem, tasks, figures = make(name, 0, 128)
            agent = PTBO(problem, seed=seed, on_error="skip").learn(budget)
            unit, solutions = problem.task_bounds.to_unit(tasks), np.zeros((128, 1))
            if model := agent._final_model():
                solutions = best_solutions(model, agent._region, unit, np.random.default_rng(0))
            solutions = np.broadcast_to(solutions, (128, problem.solution_bounds.dim))
            found.append(figures(problem.solution_bounds.from_unit(solutions)).mean())
    return f"{np.median(found):.3g} ({max(found):.3g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*evaluations failed")
    print("| part | problem | with | without |\n|---|---|---|---|")
    for part in options.parts:
        name, budget, changes = PARTS[part]
        whole, without = (
            measure(name, budget, items, tuple(options.seeds))
            for items in ((), tuple(changes.items()))
        )
        print(f"| {part} | {name}, {budget} | {whole} | {without} |", flush=True)


if __name__ == "__main__":
    main()
