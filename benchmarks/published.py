"""The figures of docs/results.md: each agent on the published problems, at its best settings.

    python benchmarks/published.py [--agents NAME...] [--cases NAME...] [--seeds N] [--out FILE]

For ppo and sac it first tries a few settings on a seed that no figure uses, and runs the best.
Each finished run is a line of the output file, so the same command resumes. With ``--seeds 0`` it
only tunes, and with ``--tables`` it only prints what the file holds.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ptme_gym import Problem, evaluate, make_agent
from ptme_gym.spaces.tasks import spread_tasks

Settings = dict[str, Any]

AGENTS = ("ptes", "ptbo", "botorch", "ptme", "ccmaes", "cmaes", "random", "ppo", "sac")
TUNING_SEED = 100
GAUSSIAN_PROCESSES = ("ptbo", "botorch")
#: Budgets up to this one get the Gaussian processes, and settings that update often.
FEW = 2_000
#: SAC is slow, so its settings are tried on at most so many evaluations.
SAC_TUNING_BUDGET = 10_000


class Case(NamedTuple):
    """A problem at a budget. ``figure`` is "cost", "regret", "score" or "share" (see ``shown``)."""

    env: str
    budget: int
    figure: str = "cost"
    solution_dim: int | None = None

    @property
    def name(self) -> str:
        return f"{self.env}{self.solution_dim or ''}-{self.budget}"

    def problem(self) -> Problem:
        arguments = {"solution_dim": self.solution_dim} if self.solution_dim else {}
        return gym.make(f"PTME{self.env}-v0", **arguments).unwrapped.problem


CASES = (
    Case("Branin", 50, "regret"),
    Case("Hartmann", 755, "regret"),
    Case("Arm", 100, "score"),
    Case("Arm", 300, "score"),
    Case("Archery", 300, "score"),
    Case("Sphere", 500),
    Case("LinearSphere", 1_000),
    Case("WavySphere", 2_000),
    Case("Ackley", 2_000),
    Case("Rastrigin", 2_000),
    Case("LinearSphere", 10_000),
    Case("Ackley", 20_000),
    Case("Rosenbrock", 42_500),
    Case("Gate", 60_000),
    Case("QuadraticProgram", 100_000),
    Case("Large", 100_000, "share", 200),
    Case("Large", 100_000, "share", 1_000),
)


def ppo(rollout: int, learning_rate: float, log_std_init: float) -> Settings:
    n_envs = min(rollout, 50)
    return {
        "n_envs": n_envs,
        "n_steps": rollout // n_envs,
        "batch_size": min(rollout, 250),
        "learning_rate": learning_rate,
        "policy_kwargs": {"log_std_init": log_std_init},
    }


def candidates(agent: str, budget: int) -> list[Settings]:
    """What is tried. The first is always the preset."""
    if agent == "ppo" and budget <= FEW:
        return [{}, ppo(10, 3e-4, -1), ppo(20, 1e-3, -1), ppo(50, 1e-3, -1), ppo(50, 1e-3, -2)]
    if agent == "ppo":
        return [{}, ppo(250, 2e-3, -2), ppo(250, 5e-4, -2)]
    if agent == "sac" and budget <= FEW:
        # About as many updates for any budget: a slow simulator leaves time for them.
        often = {"learning_starts": budget // 5, "gradient_steps": min(50, 12_000 // budget)}
        return [{}, often, {**often, "ent_coef": "auto_0.001"}]
    if agent == "sac":
        # SB3's own layers and rate, for solutions with more values than the preset has units.
        wide = {"learning_rate": 3e-4, "policy_kwargs": {"net_arch": [256, 256]}}
        return [{}, {"ent_coef": "auto_0.001", "learning_rate": 1e-3}, {"ent_coef": 1e-4}, wide]
    return [{}]


class Book:
    """Runs agents, and keeps each finished run as a line of JSON."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self.runs = [json.loads(line) for line in lines]

    def find(self, **wanted: Any) -> list[dict[str, Any]]:
        return [run for run in self.runs if wanted.items() <= run.items()]

    def loss(self, case: Case, agent: str, settings: Settings, seed: int, budget: int) -> float:
        """The mean cost of the policy on the test tasks, or minus its score."""
        key = {
            "case": case.name,
            "agent": agent,
            "settings": settings,
            "seed": seed,
            "budget": budget,
        }
        if not self.find(**key):
            made = make_agent(agent, case.problem(), seed=seed, **settings)
            began = time.process_time()
            scores = evaluate(made.learn(budget))
            loss = -scores.inference_score if case.figure == "score" else scores.mean_fitness
            self.runs.append({**key, "loss": loss, "seconds": time.process_time() - began})
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                print(json.dumps(self.runs[-1]), file=file)
        return self.find(**key)[0]["loss"]

    def best_settings(self, case: Case, agent: str) -> Settings:
        tried = candidates(agent, case.budget)
        if len(tried) == 1:
            return tried[0]
        budget = min(case.budget, SAC_TUNING_BUDGET) if agent == "sac" else case.budget
        return min(tried, key=lambda one: self.loss(case, agent, one, TUNING_SEED, budget))


def shown(case: Case, loss: float) -> float:
    """A loss as the tables give it."""
    if case.figure in ("cost", "score"):
        return loss if case.figure == "cost" else -loss
    problem = case.problem()
    tasks = problem.task_bounds.from_unit(
        spread_tasks(problem.n_test_tasks, problem.task_bounds.dim)
    )
    if case.figure == "regret":
        return loss - problem.best_fitness(tasks).mean()
    centre = np.full((len(tasks), len(problem.solution_bounds)), 0.5)
    return loss / problem.fitness(problem.solution_bounds.from_unit(centre), tasks).mean()


def print_tables(book: Book, cases: list[Case], agents: list[str]) -> None:
    """Medians with the number of seeds and the CPU seconds of a run, then the chosen settings."""
    print("| case | figure |", " | ".join(agents), "|")
    print("|---" * (2 + len(agents)) + "|")
    chosen = []
    for case in cases:
        cells = []
        for agent in agents:
            runs = [r for r in book.find(case=case.name, agent=agent) if r["seed"] < TUNING_SEED]
            if not runs:
                cells.append("")
                continue
            loss, seconds = (np.median([run[key] for run in runs]) for key in ("loss", "seconds"))
            cells.append(f"{shown(case, loss):.4g} ({len(runs)}, {seconds:.0f} s)")
            if runs[0]["settings"]:
                chosen.append(f"{case.name}, {agent}: {runs[0]['settings']}")
        print(f"| {case.name} | {case.figure} |", " | ".join(cells), "|")
    print("", *chosen, sep="\n")


def main() -> None:
    by_name = {case.name: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", nargs="+", default=list(AGENTS))
    parser.add_argument("--cases", nargs="+", default=list(by_name), choices=by_name)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/published.jsonl"))
    parser.add_argument("--tables", action="store_true")
    arguments = parser.parse_args()
    book, cases = Book(arguments.out), [by_name[name] for name in arguments.cases]
    for case in [] if arguments.tables else cases:
        for agent in arguments.agents:
            if case.budget > FEW and agent in GAUSSIAN_PROCESSES:
                continue
            settings = book.best_settings(case, agent)
            for seed in range(arguments.seeds):
                book.loss(case, agent, settings, seed, case.budget)
    print_tables(book, cases, arguments.agents)


if __name__ == "__main__":
    main()
