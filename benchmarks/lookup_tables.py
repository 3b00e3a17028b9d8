"""How well exported tables keep the limits and the objective, by real runs.

    python benchmarks/lookup_tables.py [--seeds 0 1 2] [--only motor] [--points 17 4]

Each row has the percentage of tasks that are feasible at every corner of any tolerances: with the
policy, with a table of its own solutions, with the fitted table, and as the export expected. The
last column is the fitted table's cost above the policy's, in percent. Median (lowest, highest).
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
from design_problems import DESIGNS, beam

from ptme_gym import make_agent
from ptme_gym.envs.motor import Motor
from ptme_gym.policy.export_table import export_table
from ptme_gym.policy.table_file import read_table

TEST_TASKS = 4_000
CASES = {
    "motor": (Motor, "auto", 300),
    "motor, ptes": (Motor, "ptes", 2_000),
    **{name: (make, "auto", 150) for name, make in DESIGNS.items()},
    "beam, a label for each task": (lambda: beam(materials=True), "auto", 150),
}


def judged(problem, solutions, tasks):
    """The percentage of feasible tasks, and the mean nominal cost."""
    outputs, spec = problem.fitness_function, problem.output_spec.to_json()
    corners = problem.tolerances.corners(solutions, problem.tolerances.all_signs())
    is_kept = np.ones(len(tasks), bool)
    for found in (outputs(one, tasks) for one in (solutions, *corners.swapaxes(0, 1))):
        for name, (low, high) in spec["constraints"].items():
            is_kept &= found[name] == np.clip(found[name], low, high)
    return 100 * is_kept.mean(), outputs(solutions, tasks)[problem.output_spec.objective].mean()


def measure(agent, points, path):
    problem, spaces = agent.problem, agent.problem.gym_spaces
    tasks = problem.task_source.for_tests(TEST_TASKS)
    policy, cost = judged(problem, agent.solve(tasks), tasks)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        export_table(agent._policy(), spaces, path, points)
        plain, _ = judged(problem, read_table(path, spaces)(tasks), tasks)
        expected = 100 * agent.export_table(path, points).feasible_share
    fitted, own_cost = judged(problem, read_table(path, spaces)(tasks), tasks)
    return policy, plain, fitted, expected, 100 * (own_cost / cost - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--points", type=int, nargs="+", default=[17, 4])
    parser.add_argument("--only", default="", help="a part of the names of the rows to run")
    options = parser.parse_args()
    print("| problem | points | policy | its own solutions | fitted | expected | extra cost |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (make, method, budget) in CASES.items():
            if options.only not in name:
                continue
            agents = [make_agent(method, make(), seed=seed).learn(budget) for seed in options.seeds]
            for points in options.points:
                runs = np.array([measure(one, points, Path(folder, "table.csv")) for one in agents])
                cells = (f"{np.median(one):.1f} ({min(one):.1f}, {max(one):.1f})" for one in runs.T)
                print(f"| {name} | {points} | {' | '.join(cells)} |", flush=True)
            Path(folder, "table.csv").unlink()


if __name__ == "__main__":
    main()
