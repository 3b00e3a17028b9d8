"""How good PT-BO's policy and forecast are, beside other agents.

    python benchmarks/ptbo_quality.py Branin:50 Arm:100,300 --agents ptbo ptes

Each line gives the median over the seeds, then the best and the worst seed; lower is better (see
ptbo_problems.py). With a forecast it adds the share of test tasks within two deviations of that.
"""

import argparse
import json
import time
import warnings

import ablations
import numpy as np
from ptbo_problems import AWKWARD, make

from ptme_gym import make_agent


def run(name, agent_name, budgets, seed, instance, n_tasks):
    """One run, which stops at each budget: that does not change what it evaluates."""
    problem, tasks, figures = make(name, instance, n_tasks)
    agent, began = make_agent(agent_name, problem, seed=seed, on_error="skip"), time.process_time()
    for budget in budgets:
        solutions = agent.learn(budget - len(agent.evaluations)).solve(tasks)
        row = {"budget": budget, "seconds": time.process_time() - began}
        row["figure"] = float(figures(solutions).mean())
        if hasattr(agent, "forecast") and name not in AWKWARD:
            mean, deviation = agent.forecast(tasks)
            errors = np.abs(problem.fitness(solutions, tasks) - mean)
            row["covered"] = float((errors <= 2 * deviation).mean())
        yield {"problem": name, "agent": agent_name, "seed": seed} | row


def summary(rows):
    first, figures = rows[0], [row["figure"] for row in rows]
    line = f"{first['problem']:13}{first['budget']:5} {first['agent']:8}"
    line += f"{np.median(figures):10.4g} ({min(figures):.4g} to {max(figures):.4g})"
    if "covered" in first:
        line += f"  covered {np.mean([row['covered'] for row in rows]):.0%}"
    return f"{line}  {np.median([row['seconds'] for row in rows]):.1f} CPU s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="PROBLEM:BUDGET,BUDGET...")
    parser.add_argument("--agents", nargs="+", default=["ptbo"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--tasks", type=int, default=1_024, help="test tasks")
    parser.add_argument("--tuning", action="store_true", help="use instance = seed, and not 0")
    parser.add_argument("--out", help="a file to append each run's figures to, as JSON lines")
    parser.add_argument("--without", default="", choices=["", *ablations.PARTS])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The balance properties of Sobol")
    warnings.filterwarnings("ignore", ".*evaluations failed")
    for case in options.cases:
        name, budgets = case.split(":")
        budgets = [int(budget) for budget in budgets.split(",")]
        for agent in options.agents:
            with ablations.without(options.without):
                runs = [
                    list(run(name, agent, budgets, seed, seed * options.tuning, options.tasks))
                    for seed in options.seeds
                ]
            for rows in zip(*runs, strict=True):
                print(summary(rows), flush=True)
                if options.out:
                    with open(options.out, "a", encoding="utf-8") as file:
                        file.writelines(json.dumps(row) + "\n" for row in rows)


if __name__ == "__main__":
    main()
