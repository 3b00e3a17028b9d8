"""Auto in docs/results.md and ablations.md: regret, forecasts, own time, noise and parts.

    python benchmarks/auto_quality.py motor opf --budgets 200 1000 --noise 0.01
    python benchmarks/auto_quality.py pid --budgets 200 --without ridge scouts

Each line has medians over the seeds, and the worst seed in brackets. Regret is that of
engineering.py; a problem of auto_problems.py shows its mean cost instead. Each finished run is a
line of the output file, so the same command resumes.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import ablations
import engineering
import numpy as np
from auto_problems import OPTIMA, PROBLEMS

from ptme_gym import Auto, Problem


class Rig:
    """A problem's simulator, with a clock and with relative noise on every output."""

    def __init__(self, problem, noise, seed):
        self.exact, self.noise, self.seconds = problem, noise, 0.0
        self.rng, spec = np.random.default_rng(seed), problem.output_spec
        linear = problem.gym_spaces.linear
        self.problem = Problem(
            self,
            problem.solution_bounds,
            problem.task_bounds,
            vectorized=True,
            minimize=problem.minimize,
            linear_constraints=linear and linear.to_json(),
            **spec.to_json(),
        )

    def __call__(self, solutions, tasks):
        began, outputs = time.process_time(), self.exact.outputs(solutions, tasks)
        self.seconds += time.process_time() - began
        return {k: v * self.rng.normal(1, self.noise, v.shape) for k, v in outputs.items()}


def judge(name, problem, agent):
    if name not in PROBLEMS:
        return engineering.judge(name, agent.solve)
    tasks = problem.task_source.for_tests(256)
    outputs = problem.outputs(agent.solve(tasks), tasks)
    costs = outputs["cost"] - (OPTIMA[name](tasks) if name in OPTIMA else 0.0)
    return np.nanmean(costs), (outputs["ratios"].max(axis=1) <= 1).mean()


def run(name, without, noise, seed, budgets):
    problem = PROBLEMS[name]() if name in PROBLEMS else engineering.problem_of(name)
    rig, tasks, learning = Rig(problem, noise, seed), problem.task_source.for_tests(64), 0.0
    agent = Auto(rig.problem, seed=seed, on_error="skip")
    for budget in budgets:
        began, rig.seconds = time.process_time(), 0.0
        agent.learn(budget - len(agent.evaluations))
        learnt, solutions = time.process_time(), agent.solve(tasks)
        learning += learnt - began - rig.seconds
        seconds = learning + time.process_time() - learnt
        means, deviations = agent.forecast(tasks)
        errors = rig(solutions, tasks)[problem.output_spec.objective] - means
        regret, feasible = judge(name, problem, agent)
        covered = (np.abs(errors) <= 2 * deviations).mean()
        figures = {"regret": regret, "feasible": feasible, "covered": covered, "seconds": seconds}
        yield {"key": [name, without, noise, seed, budget], **figures}


def summary(rows):
    regret, feasible, covered, seconds = (
        [row[key] for row in rows] for key in ("regret", "feasible", "covered", "seconds")
    )
    return (
        f"regret {np.median(regret):.3g} ({max(regret):.3g}), feasible {np.median(feasible):.0%} "
        f"({min(feasible):.0%}), covered {np.mean(covered):.0%}, {np.median(seconds):.1f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=[*engineering.CASES, *PROBLEMS])
    parser.add_argument("--budgets", nargs="+", type=int, default=[200])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--noise", type=float, default=0.0, help="relative, on every output")
    parser.add_argument("--without", nargs="+", default=[""], choices=["", *ablations.PARTS])
    parser.add_argument("--out", type=Path, default=Path("runs/auto.jsonl"))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*evaluations failed")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()
    known = {tuple(r["key"]): r for r in map(json.loads, options.out.read_text().splitlines())}
    for name in options.problems:
        for without in options.without:
            case = name, without, options.noise
            for seed in options.seeds:
                missing = [b for b in sorted(options.budgets) if (*case, seed, b) not in known]
                with ablations.without(without):
                    found = list(run(name, without, options.noise, seed, missing))
                for row in found:
                    known[tuple(row["key"])] = row
                    with options.out.open("a") as file:
                        print(json.dumps(row), file=file)
            for budget in options.budgets:
                rows = [known[*case, seed, budget] for seed in options.seeds]
                print(name, budget, without and f"without {without}", summary(rows), flush=True)


if __name__ == "__main__":
    main()
