"""PT-BO's own time and memory on Arm, whose fitness costs next to nothing.

    python benchmarks/ptbo_speed.py [--botorch]

Run it on an idle machine. A run's time includes making its policy, and no import.
"""

import argparse
import resource
import time

import numpy as np

from ptme_gym import make_agent

ARM = "PTMEArm-v0"


def timed(name, budget):
    """The agent after a run. The wall and CPU seconds are printed."""
    wall, cpu = time.perf_counter(), time.process_time()
    agent = make_agent(name, ARM, seed=0).learn(budget)
    agent.solve([0.5, 0.5])
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes
    print(f"{name}, {budget:,} evaluations: {wall:.1f} s, {cpu:.1f} CPU s, {peak:.0f} MB so far")
    return agent


def asks(count=200):
    """Time each ask after a tell, from 500 evaluations on. They include every kind of refit."""
    agent, seconds = make_agent("ptbo", ARM, seed=0).learn(500), []
    for _ in range(count):
        began = time.perf_counter()
        tasks, solutions = agent.ask()
        seconds.append(time.perf_counter() - began)
        agent.tell(tasks, solutions, agent.problem.fitness(solutions, tasks))
    print(
        f"ptbo, ask after tell at 500: median {np.median(seconds):.3f} s, most {max(seconds):.2f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--botorch", action="store_true", help="time botorch too, at 100")
    options = parser.parse_args()
    make_agent("ptbo", ARM, seed=1).learn(20)
    timed("ptbo", 100)
    asks()
    timed("ptbo", 2_000)
    if options.botorch:
        make_agent("botorch", ARM, seed=1).learn(30)
        timed("botorch", 100)


if __name__ == "__main__":
    main()
