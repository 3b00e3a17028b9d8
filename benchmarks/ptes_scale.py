"""The time and memory that PT-ES takes with many solution dimensions.

    python benchmarks/ptes_scale.py [--dim 1000] [--budget 100000]

The memory is the growth of the process's peak, less the recorded evaluations. It needs Unix.
"""

import argparse
import resource
import sys
import time

import gymnasium as gym
import numpy as np

from ptme_gym import PTES


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dim", type=int, default=1_000)
    parser.add_argument("--budget", type=int, default=100_000)
    arguments = parser.parse_args()
    problem = gym.make("PTMELarge-v0", solution_dim=arguments.dim).unwrapped.problem
    tasks = problem.task_bounds.from_unit(np.random.default_rng(0).random((1_000, 3)))
    centre = problem.solution_bounds.from_unit(np.full((len(tasks), arguments.dim), 0.5))
    agent, before = PTES(problem, seed=0), peak_megabytes()
    stages = {"learn": lambda: agent.learn(arguments.budget), "network": lambda: agent.solve(tasks)}
    for name, stage in stages.items():
        wall, cpu = time.perf_counter(), time.process_time()
        stage()
        print(
            f"{name}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU"
        )
    seen = agent.evaluations
    recorded = (seen.tasks.nbytes + seen.solutions.nbytes + seen.fitness.nbytes) / 1e6
    print(
        f"memory: {peak_megabytes() - before - recorded:.0f} MB besides {recorded:.0f} MB recorded"
    )
    cost = problem.fitness(agent.solve(tasks), tasks).mean()
    print(f"cost: {cost / problem.fitness(centre, tasks).mean():.4f} of the box centre's")


if __name__ == "__main__":
    main()
