"""Agents on the BBOB functions, made parametric. It needs the ``ioh`` package.

    python benchmarks/bbob.py [--agents NAME...] [--functions K...] [--instance N] [--budget N]

Function k becomes ``f_k(x - best(task) + x_opt) - f_opt`` for x in -5..5, so the whole landscape
moves with two task values and the best cost is 0. The construction is ours; the functions are those
of Hansen et al.'s COCO platform. It prints COCO's measure: the share of all pairs of a test task
and a target, from 100 down to 0.0001, on which the policy's cost is below the target.
"""

import argparse
import time

import ioh
import numpy as np

from ptme_gym import Problem, make_agent

#: f5 is a slope whose optimum is on the boundary, so it cannot be moved about.
FUNCTIONS = tuple(k for k in range(1, 25) if k != 5)
TASK_DIM, SIDE = 2, (-5.0, 5.0)
#: The best solution swings through half of the box, with frequencies of this deviation.
SWING, FREQUENCY = 2.5, 2.0
#: Five for each decade, as in COCO.
TARGETS = np.logspace(2, -4, 31)
N_TEST_TASKS = 1_000


def bbob_problem(function: int, instance: int = 1, dim: int = 5) -> Problem:
    """``instance`` picks both BBOB's own rotations and the path of the best solution."""
    f = ioh.get_problem(function, instance, dim, ioh.ProblemClass.BBOB)
    x_opt, f_opt = np.array(f.optimum.x), f.optimum.y
    rng = np.random.default_rng([function, instance])
    waves, phase = rng.normal(0, FREQUENCY, (TASK_DIM, dim)), rng.uniform(0, 2 * np.pi, dim)

    def cost(solutions: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        best = SWING * np.sin((tasks - 0.5) @ waves + phase)
        return np.array(f((solutions - best + x_opt).tolist())) - f_opt

    return Problem(
        cost,
        [SIDE] * dim,
        [(0.0, 1.0)] * TASK_DIM,
        vectorized=True,
        minimize=True,
        name=f"f{function}",
    )


def costs_of_policy(agent: str, problem: Problem, seed: int, budget: int) -> np.ndarray:
    tasks = np.random.default_rng(0).random((N_TEST_TASKS, TASK_DIM))
    return problem.fitness(make_agent(agent, problem, seed=seed).learn(budget).solve(tasks), tasks)


def share_reached(costs: np.ndarray) -> float:
    return float((costs[..., None] <= TARGETS).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", nargs="+", default=["ptes", "ptme", "ccmaes"])
    parser.add_argument("--functions", nargs="+", type=int, default=FUNCTIONS, choices=FUNCTIONS)
    parser.add_argument("--instance", type=int, default=1, help="tune on others than you report")
    parser.add_argument("--dim", type=int, default=5)
    parser.add_argument("--budget", type=int, default=30_000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    print("share of targets reached (median cost)\n    ", *(f"{a:>18}" for a in arguments.agents))
    shares = []
    for function in arguments.functions:
        problem = bbob_problem(function, arguments.instance, arguments.dim)
        costs = [
            np.array(
                [costs_of_policy(agent, problem, s, arguments.budget) for s in arguments.seeds]
            )
            for agent in arguments.agents
        ]
        shares.append([share_reached(one) for one in costs])
        cells = (f"{share_reached(one):.3f} ({np.median(one):.2g})" for one in costs)
        print(f"{problem.name:4}", *(f"{cell:>18}" for cell in cells), flush=True)
    print("mean", *(f"{share:18.3f}" for share in np.mean(shares, axis=0)))
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
