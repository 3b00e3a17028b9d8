"""How the CPU time of ``ptme tell`` grows with ten times the rows or columns.

    python benchmarks/telling.py [--agent auto] [--rows 3000] [--columns 100]

Each file is told anew, again, and with one result corrected. Then comes another of the same kind.
Each cell has the ratio of the two times, and in brackets the seconds of the larger.
"""

import argparse
import gc
import io
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from ptme_gym import Problem, make_agent
from ptme_gym.cli import campaign

KINDS = ("with ids", "without ids", "repeated settings", "with dropouts", "wide")
WIDE_ROWS = 150


def sheet(kind, path, n_rows, rng):
    if kind in ("repeated settings", "with dropouts"):
        table = pd.DataFrame(rng.integers(4, size=(n_rows, 2)), columns=["t", "x0"])
    else:
        with redirect_stdout(text := io.StringIO()):
            campaign.ask(path, n_rows, None)
        table = pd.read_csv(io.StringIO(text.getvalue()))
    table[["cost", "load"]] = rng.normal(size=(n_rows, 2))
    if kind == "with dropouts":
        table.loc[rng.random(n_rows) < 0.1, "load"] = np.nan
    return table.drop(columns="id") if kind in ("without ids", "wide") else table


def seconds(kind, name, n_rows, n_columns, folder):
    sides = {f"x{index}": (0, 4) for index in range(n_columns)}
    problem = Problem(None, sides, {"t": (0, 4)}, objective="cost", constraints={"load": (None, 1)})
    path, rng = Path(tempfile.mkdtemp(dir=folder)) / "rig.ptme", np.random.default_rng(0)
    make_agent(name, problem, seed=0).save(path)

    def tell(table, file, correct=False):
        table.to_csv(csv := path.with_name(file), index=False)
        gc.collect()
        began = time.process_time()
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            campaign.tell(path, csv, correct=correct, replicates=False)
        return time.process_time() - began

    table = sheet(kind, path, n_rows, rng)
    times = [tell(table, "a.csv"), tell(table, "a.csv")]
    table.loc[0, "cost"] = 9
    times.append(tell(table, "a.csv", correct=True))
    return np.array([*times, tell(sheet(kind, path, n_rows, rng), "b.csv")])


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent", default="random")
    parser.add_argument("--rows", type=int, default=3_000)
    parser.add_argument("--columns", type=int, default=100)
    given = parser.parse_args()
    seconds(KINDS[0], given.agent, WIDE_ROWS, 1, folder)  # it imports what the others need
    print("| file | anew | again | corrected | another |\n|---|---|---|---|---|")
    for kind in KINDS:
        sizes = [(given.rows * times, 1) for times in (1, 10)]
        if kind == "wide":
            sizes = [(WIDE_ROWS, given.columns * times) for times in (1, 10)]
        small, large = (seconds(kind, given.agent, *size, folder) for size in sizes)
        cells = (f"{b / a:.1f} ({b:.2f})" for a, b in zip(small, large, strict=True))
        print(f"| {kind} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(name)
