"""The figures of docs/results.md: any agents' regret and feasible share on real simulators.

    python benchmarks/engineering.py --agents table ptes table:grid=5 --budgets 200 1000

Each cell has the medians over the seeds. Each finished run is a line of the output file, so the
same command resumes; delete the file after changing an agent. It needs the extra ``engineering``.
"""

import argparse
import json
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptme_gym import Problem
from ptme_gym.harness.lookup import find_contender, find_problem

EXAMPLES = Path(__file__).parents[1] / "examples" / "engineering"
#: For each problem: the test tasks, the best solution known for each, and the mean cost on them of
#: the best fixed solution. docs/results.md says where they come from.
REFERENCE = Path(__file__).with_name("engineering_reference.json")
#: A limit counts as broken beyond this share of its size.
TOLERANCE = 1e-4


class Case(NamedTuple):
    """A problem, and how a broken limit is priced in judging. No agent is given the price.

    Attributes:
        weight: The cost of breaking a limit by its whole size. It is two to four times the largest
            Lagrange multiplier found, so that breaking a limit never pays.
        sizes: Each limit's size, in its output's unit, where that is not 1.
    """

    env: str
    weight: float = 0.0
    sizes: dict[str, float] | None = None


CASES = {
    "motor": Case("PTMEMotor-v0", 1_000, {"spare_torque": 100, "voltage": 150, "current": 240}),
    "pid": Case(
        "pid.py:PID-v0", 10, {"sensitivity_margin": 1 / 1.4, "complementary_margin": 1 / 1.4}
    ),
    "opf": Case("opf.py:OPF-v0", 400, {"spare_mvar": 100, "slack_mw": 80}),
    "airfoil": Case("airfoil.py:Airfoil-v0", 5, {"spare_thickness": 0.12}),
    "mpc": Case("mpc.py:MPC-v0", 15, {"speeds": 0.5, "stretches": 0.7}),
    "orc": Case("orc.py:ORC-v0", 400, {"gaps": 100}),
    "wake": Case("wake.py:Wake-v0"),
    "tracker": Case("tracker.py:Tracker-v0"),
}


@cache
def problem_of(name: str) -> Problem:
    env = CASES[name].env
    return find_problem(str(EXAMPLES / env) if ".py:" in env else env)


@cache
def reference(name: str) -> dict[str, Any]:
    return {key: np.array(value) for key, value in json.loads(REFERENCE.read_text())[name].items()}


def costs(name: str, solutions: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each solution's cost with the price of its broken limits, and whether it keeps them all."""
    case, problem = CASES[name], problem_of(name)
    outputs, excesses = problem.outputs(solutions, tasks), [np.zeros((len(tasks), 1))]
    for output, (low, high) in problem.output_spec.limits.items():
        values = outputs[output].reshape(len(tasks), -1)
        excesses.append(np.maximum(low - values, values - high) / (case.sizes or {}).get(output, 1))
    excess = np.hstack(excesses).clip(min=0)
    objective = -problem.reward_sign * outputs[problem.output_spec.objective]
    return objective + case.weight * excess.sum(axis=1), excess.max(axis=1) <= TOLERANCE


def judge(name: str, solve: Any) -> tuple[float, float]:
    """A policy's regret and feasible share. Regret 0 is the optimum, 1 the best fixed solution."""
    stored = reference(name)
    cost, feasible = costs(name, solve(stored["tasks"]), stored["tasks"])
    best = costs(name, stored["optima"], stored["tasks"])[0].mean()
    return float((cost.mean() - best) / (stored["fixed_cost"] - best)), float(feasible.mean())


class Book:
    """Runs agents, and keeps each result as a line of JSON."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._rows = [json.loads(line) for line in lines]

    def results(self, name: str, agent: str, seed: int, budgets: list[int]) -> list[dict[str, Any]]:
        """One run, which stops at each budget: that does not change what it evaluates."""
        key = {"problem": name, "agent": agent, "seed": seed}
        known = {row["budget"]: row for row in self._rows if key.items() <= row.items()}
        made, seconds = None, 0.0
        for budget in sorted(set(budgets) - set(known)):
            made = made or find_contender(agent).make(problem_of(name), seed=seed, on_error="skip")
            began = time.process_time()
            made.learn(budget - len(made.evaluations))
            seconds += time.process_time() - began
            regret, feasible = judge(name, made.solve)
            figures = {"regret": regret, "feasible": feasible, "seconds": round(seconds, 1)}
            known[budget] = self._keep({**key, "budget": budget, **figures})
        return [known[budget] for budget in budgets]

    def _keep(self, row: dict[str, Any]) -> dict[str, Any]:
        self._rows.append(row)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            print(json.dumps(row), file=file)
        return row


def cell(rows: tuple[dict[str, Any], ...], worst: bool) -> str:
    regrets, shares = ([row[key] for row in rows] for key in ("regret", "feasible"))
    text = f"{np.median(regrets):.2g} ({np.median(shares):.0%})"
    return f"{text}, worst {np.max(regrets):.2g} ({np.min(shares):.0%})" if worst else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", nargs="+", default=["table"], help="as for ptme compare")
    parser.add_argument("--problems", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--budgets", nargs="+", type=int, default=[200, 1_000, 10_000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--worst", action="store_true", help="add the worst seed's figures")
    parser.add_argument("--out", type=Path, default=Path("runs/engineering.jsonl"))
    options = parser.parse_args()
    book = Book(options.out)
    print("Regret (feasible share), by evaluations\n")
    print("| problem | agent |", " | ".join(f"{budget:,}" for budget in options.budgets), "|")
    print("|---" * (2 + len(options.budgets)) + "|")
    for name in options.problems:
        for agent in options.agents:
            runs = [book.results(name, agent, seed, options.budgets) for seed in options.seeds]
            cells = [cell(rows, options.worst) for rows in zip(*runs, strict=True)]
            print(f"| {name} | `{agent}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
