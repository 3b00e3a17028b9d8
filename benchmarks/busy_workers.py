"""How busy Auto keeps its workers when runs take 0.2 to 2 s, and what that costs in regret.

    python benchmarks/busy_workers.py [--workers 8 32] [--budget 400] [--seeds 3] [--dask]

The problem is the motor, with a sleep in each evaluation. Busy is the share of all workers' time
that evaluations take, from the first one's start to the last one's end. Regret is that of
engineering.py. Each line has means over the seeds.
"""

import argparse
import math
import time
from contextlib import ExitStack

import engineering
import numpy as np

from ptme_gym import Auto, Problem, evaluation_seed
from ptme_gym.envs.motor import Motor

SECONDS = (0.2, 2.0)
# Dozens of Dask processes would load a small machine by themselves, so each has several threads.
DASK_PROCESSES = 4


def slow_motor(sleeps):
    motor = Motor()

    def fitness(solution, task):
        start = time.time()
        time.sleep(sleeps * np.random.default_rng(evaluation_seed()).uniform(*SECONDS))
        return motor.outputs(solution, task) | {"start": start, "end": time.time()}

    spec = motor.output_spec.to_json()
    return Problem(fitness, motor.solution_bounds, motor.task_bounds, minimize=True, **spec)


def run(workers, budget, seed, dask):
    """The busy share, the regret and the feasible share. One worker need not sleep."""
    with ExitStack() as stack:
        options = {"workers": workers}
        if dask and workers > 1:
            from distributed import Client, LocalCluster

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            count = math.gcd(workers, DASK_PROCESSES)
            cluster = LocalCluster(n_workers=count, threads_per_worker=workers // count, **local)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            client.run(exec, "import ptme_gym.evaluation.shipment, ptme_gym.envs.motor", {})
            options = {"executor": client}
        agent = Auto(slow_motor(workers > 1), seed=seed, **options).learn(budget)
    start, end = (agent.evaluations.outputs[name] for name in ("start", "end"))
    busy = (end - start).sum() / (workers * (end.max() - start.min()))
    return busy, *engineering.judge("motor", agent.solve)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 32])
    parser.add_argument("--budget", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dask", action="store_true", help="use a local Dask cluster")
    given = parser.parse_args()
    print("| workers | busy | regret | times one worker's | feasible |\n|---|---|---|---|---|")
    alone = None
    for workers in (1, *given.workers):
        runs = [run(workers, given.budget, seed, given.dask) for seed in range(given.seeds)]
        busy, regret, feasible = np.mean(runs, axis=0)
        alone = alone or regret
        share = f"{busy:.0%}" if workers > 1 else ""
        cells = workers, share, f"{regret:.3%}", f"{regret / alone:.2f}", f"{feasible:.1%}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
