import subprocess
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from ptme_gym.policy.listed import Listed
from ptme_gym.policy.lookup import Grid, Scattered
from ptme_gym.policy.network import Network
from ptme_gym.policy.switching import Switching


def random_network(sizes, rng, activation="tanh", squash=False):
    weights = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in pairwise(sizes)]
    weights[0] *= 3
    weights[-1] *= 0.4
    biases = [-0.5 * weights[0].sum(axis=0), *(rng.normal(0, 0.1, size) for size in sizes[2:])]
    biases[-1] += 0.5
    return Network(weights, biases, activation, squash)


def random_policy(kind, task, width, rng):
    """A policy for a box of tasks, with so many columns in its solutions."""
    name, _, variant = kind.partition("-")
    if name == "network":
        sizes = [task.dim, 16, 16, width]
        return random_network(sizes, rng, variant or "tanh", squash=bool(variant))
    if name == "switching":
        gate, *experts = (
            random_network([task.dim, *hidden, last], rng, variant or "tanh")
            for hidden, last in [([8], 3), ([16, 16], width), ([], width), ([8], width)]
        )
        return Switching(gate, experts)
    if name == "listed":
        tasks = np.unique(task.snap(rng.random((30, task.dim))), axis=0)
        elsewhere = random_policy(variant, task, width, rng) if variant else None
        return Listed(tasks, rng.random((len(tasks), width)), elsewhere)
    n_layers = rng.integers(1, 4)
    if name == "grid":
        axes = [
            side.n_codes
            if side.kind == "choice"
            else np.linspace(0.1, 1, rng.integers(1, 6)) ** 1.3
            for side in task.sides
            if side.kind != "fixed"
        ]
        shape = (n_layers, *(axis if isinstance(axis, int) else len(axis) for axis in axes))
        return Grid(axes, rng.random((*shape, width)), 1e6 + rng.random(shape), variant)
    nodes = task.snap(rng.random((30, task.dim)))
    values, scores = rng.random((n_layers, 30, width)), rng.random((n_layers, 30))
    return Scattered(nodes, values, scores, variant, task.choices)


@pytest.fixture(scope="session")
def make_policy():
    return random_policy


STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"]
COMPILERS = {"c": ["gcc", "-std=c99"], "c++": ["g++", "-std=c++11", "-x", "c++"]}


@pytest.fixture(scope="session")
def build():
    """Compiles and links source files with every warning as an error, and gives the command."""

    def run(*sources, language="c", level="-O0"):
        command = [*COMPILERS[language], *STRICT, level, *sources, "-lm", "-o", "program"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stderr[:3_000]
        return "./program"

    return run


@pytest.fixture(scope="session")
def run_c(build):
    """Gives the solutions that the function in NAME.h computes."""

    def run(name, tasks, width, real="float", **options):
        dtype = {"float": np.float32, "double": np.float64}[real]
        Path("main.c").write_text(f"""
            #include <stdio.h>
            #include "{name}.h"
            int main(void) {{
                {real} task[{tasks.shape[1]}], solution[{width}];
                while (fread(task, sizeof task, 1, stdin)) {{
                    {name}(task, solution);
                    fwrite(solution, sizeof solution, 1, stdout);
                }}
            }}
        """)
        data = tasks.astype(dtype).tobytes()
        done = subprocess.run(
            build("main.c", **options), input=data, capture_output=True, check=True
        )
        return np.frombuffer(done.stdout, dtype).reshape(len(tasks), width)

    return run
