"""The C header's time for a call, beside ``solve``'s for one task, and its size.

    python benchmarks/c_header.py

Run it on an idle machine. It needs gcc and size. The policies have Arm's 2 task values and 10
solution values; a header's time and size hardly depend on what its policy has learnt.
"""

import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ptme_gym import Linear, make_agent
from ptme_gym.policy.export_c import export_c
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.lookup import Grid
from ptme_gym.policy.switching import Switching
from ptme_gym.spaces.linear import LinearConstraints

CALLS = 200_000
WRAPPER = """#include "policy.h"
void call(const float *task, float *solution) { policy(task, solution); }
"""
TIMER = """#include <stdio.h>
#include <time.h>
void call(const float *task, float *solution);
int main(void) {
    static float tasks[1024][2], solution[10];
    if (!fread(tasks, sizeof tasks, 1, stdin)) return 1;
    clock_t began = clock();
    for (long i = 0; i < CALLS; i++) call(tasks[i % 1024], solution);
    printf("%g", (double)(clock() - began) / CLOCKS_PER_SEC / CALLS);
}
"""


def measure(policy, spaces, tasks):
    """Seconds for a call, and the bytes of the header, of its compiled form and of its stack."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(command, **options):
            return subprocess.check_output(command.split(), cwd=folder, **options)

        export_c(policy, spaces, folder / "policy.h")
        (folder / "call.c").write_text(WRAPPER)
        (folder / "timer.c").write_text(TIMER)
        run("gcc -std=c99 -O2 -fstack-usage -c call.c")
        run(f"gcc -std=c99 -O2 -DCALLS={CALLS} timer.c call.o -lm -o timer")
        seconds = float(run("./timer", input=tasks.astype(np.float32).tobytes()))
        compiled = int(run("size call.o").splitlines()[1].split()[3])
        frames = (folder / "call.su").read_text().splitlines()
        stack = sum(int(line.split("\t")[1]) for line in frames)
        return seconds, (folder / "policy.h").stat().st_size, compiled, stack


def main():
    agent = make_agent("ptme", "PTMEArm-v0", seed=0).learn(5_000)
    spaces, units = agent.problem.gym_spaces, np.random.default_rng(0).random((1_024, 2))
    tasks = spaces.task.from_unit(units)
    agent.solve(tasks)
    began = time.process_time()
    for task in tasks:
        agent.solve(task)
    in_python = (time.process_time() - began) / len(tasks)

    network, axis = agent._current_policy(), np.linspace(0, 1, 17)
    gate = fit_policy(units, np.eye(2)[(units[:, 0] > 0.5).astype(int)], steps=50)
    values = network(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1))
    total = float(spaces.solution.from_unit(np.full(10, 0.5)).sum())
    equality = Linear(dict.fromkeys(spaces.solution.names, 1), total, total)
    summed = replace(spaces, linear=LinearConstraints(equality, spaces.task, spaces.solution))
    cases = {
        "a network": (network, spaces),
        "a network, with a sum to keep": (network, summed),
        "a switch between two networks": (Switching(gate, [network, network]), spaces),
        "a table of 17 by 17 nodes": (
            Grid([axis, axis], values[None], np.zeros((1, 17, 17))),
            spaces,
        ),
    }
    print(f"solve() of one task with the network: {1e6 * in_python:.0f} microseconds\n")
    print("| policy | microseconds | share of that `solve` | header | compiled | stack |")
    print("|---|---|---|---|---|---|")
    for name, (policy, its_spaces) in cases.items():
        seconds, *sizes = measure(policy, its_spaces, tasks)
        kilobytes = " | ".join(f"{size / 1e3:.1f} kB" for size in sizes)
        print(f"| {name} | {1e6 * seconds:.2f} | {seconds / in_python:.3f} | {kilobytes} |")


if __name__ == "__main__":
    main()
