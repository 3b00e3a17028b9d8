"""PT-ES on the quadratic program with its constraints stated: the figure of test-problems.md.

python benchmarks/ptes_constraints.py [--seeds 5] [--budget 100000]
"""

import argparse

import gymnasium as gym

from ptme_gym import PTES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=100_000)
    arguments = parser.parse_args()
    problem = gym.make("PTMEQuadraticProgram-v0", constraints=True).unwrapped.problem
    tasks = problem.task_source.for_tests(problem.n_test_tasks)
    for seed in range(arguments.seeds):
        solutions = PTES(problem, seed=seed).learn(arguments.budget).solve(tasks)
        outputs = problem.outputs(solutions, tasks)
        cost, broken = outputs["cost"].mean(), (outputs["excess"] > 0).any(axis=1).mean()
        print(f"seed {seed}: mean cost {cost:.2f}, a limit broken on {broken:.1%} of the tasks")


if __name__ == "__main__":
    main()
