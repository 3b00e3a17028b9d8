"""How near Auto comes to the best policy with shared values, with tolerances, and when safe.

python benchmarks/design.py [--seeds 0 1 2 3 4] [--only beam]
"""

import argparse

import numpy as np
from design_problems import DESIGNS, SAFE_STARTS, best_cost, worst_case

from ptme_gym import Auto

BUDGET, TEST_TASKS = 150, 100


def designed(problem, tasks, best, seed):
    """The cost above the best in percent, and the percentage of tasks feasible at every corner."""
    costs, shares = worst_case(problem, Auto(problem, seed=seed).learn(BUDGET).solve(tasks), tasks)
    return 100 * (costs.mean() / best - 1), 100 * (shares <= 1).mean()


def safe(problem, tasks, best, seed):
    """In percent: the gain of the possible, the feasible tasks, the unsafe runs, the worst run."""
    agent = Auto(problem, seed=seed, safe=True).learn(BUDGET)
    start = np.tile(problem.head_start.given, (len(tasks), 1))
    before = worst_case(problem, start, tasks)[0].mean()
    costs, shares = worst_case(problem, agent.solve(tasks), tasks)
    runs = worst_case(problem, agent.evaluations.solutions, agent.evaluations.tasks)[1]
    gain = (before - costs.mean()) / (before - best)
    return 100 * np.array([gain, (shares <= 1).mean(), (runs > 1).mean(), runs.max()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--only", default="", help="a part of the names of the rows to run")
    options = parser.parse_args()
    for problems, measure in ((DESIGNS, designed), (SAFE_STARTS, safe)):
        print(f"{measure.__doc__} Median (lowest, highest).")
        for name, make in problems.items():
            if options.only in f"{measure.__name__} {name}":
                problem = make()
                tasks = problem.task_source.for_tests(TEST_TASKS)
                best = best_cost(problem, tasks)
                runs = np.array([measure(problem, tasks, best, seed) for seed in options.seeds])
                cells = (f"{np.median(one):.1f} ({min(one):.1f}, {max(one):.1f})" for one in runs.T)
                print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
