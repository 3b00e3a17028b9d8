"""Replay a CSV table of measurements as a problem, and compare agents with two rivals on it.

    python benchmarks/replay.py screen.csv --task substrate --solution ligand base celsius \\
        --objective yield --limit impurity none 0.5 --budgets 100 400

A text column is a Choice, and a numeric one Levels. An evaluation draws one of the rows with its
task and solution. It fails if there is none, or if that row lacks an output. The rivals are
Optuna's TPE, with a study for each task, and the best feasible row of a uniformly random sample.

Regret is 0 for each task's best feasible solution, by the mean of its rows, and 1 for the best
single solution that is feasible on all tasks. A recommendation that fails, breaks a limit or is
missing is charged at least what that single solution loses on its task.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ptme_gym import Choice, Levels, Problem, UsageError, evaluation_seed
from ptme_gym.core.checks import Array, check_int
from ptme_gym.core.errors import unknown_name
from ptme_gym.harness.lookup import Contender, find_contenders
from ptme_gym.learning.agent import MAX_SEED

# So many fresh evaluations of each task check a forecast, since replicates differ.
FRESH = 20

#: A task or a solution in own units, in which a Choice is its label's index.
Point = tuple[float, ...]
Outputs = dict[str, float]
Limits = dict[str, tuple[float, float]]


class Replay:
    """A table as a problem, and the judge of recommendations for it.

    Attributes:
        tasks: Those that the table has.
        values: For each solution column, the values that it can take.
        seconds: The CPU time of all evaluations so far.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        task: list[str],
        solution: list[str],
        objective: str,
        limits: Limits,
        *,
        minimize: bool = False,
        log: bool = False,
    ) -> None:
        self.objective, self.limits = objective, limits
        self.seconds = 0.0
        self._log = log
        self._outputs = list(dict.fromkeys([objective, *limits]))
        check_columns(table, [*task, *solution], self._outputs)
        if log and (table[objective] <= 0).any():
            raise UsageError(f"{objective} is not always above 0: leave out --log.")

        sides, points = {}, pd.DataFrame()
        for name in (*task, *solution):
            sides[name], points[name] = side_of(table[name])
        self.tasks = sorted(set(as_points(points[task])))
        self.values = {name: sorted(set(points[name])) for name in solution}
        self._rows: dict[tuple[Point, Point], list[Outputs]] = {}
        keys = zip(as_points(points[task]), as_points(points[solution]), strict=True)
        for key, row in zip(keys, table[self._outputs].to_dict("records"), strict=True):
            self._rows.setdefault(key, []).append(row)

        has_every_task = len(self.tasks) == points[task].nunique().prod()
        self.problem = Problem(
            lambda x, t: self.evaluate(tuple(t), tuple(x), evaluation_seed()),
            {name: sides[name] for name in solution},
            {name: sides[name] for name in task},
            name="replay",
            objective=objective,
            minimize=minimize,
            constraints=limits,
            tasks=None if has_every_task else np.array(self.tasks),
            n_test_tasks=0,
        )
        self._best, self._single = self._references()

    def evaluate(self, task: Point, solution: Point, seed: int | np.random.Generator) -> Outputs:
        """One replicate's outputs, or NaN for each if there is none."""
        began = time.process_time()
        rows = self._rows.get((task, solution), [dict.fromkeys(self._outputs, np.nan)])
        row = rows[np.random.default_rng(seed).integers(len(rows))]
        self.seconds += time.process_time() - began
        return row

    def cost(self, outputs: Outputs) -> float:
        """The objective as it is judged, with lower being better."""
        value = outputs[self.objective]
        return -self.problem.reward_sign * (np.log(value) if self._log else value)

    def excesses(self, outputs: Outputs) -> list[float]:
        """How far each limited output is past its limits. Up to 0 keeps them."""
        return [max(low - outputs[k], outputs[k] - high) for k, (low, high) in self.limits.items()]

    def is_feasible(self, outputs: Outputs) -> bool:
        return succeeded(outputs) and all(excess <= 0 for excess in self.excesses(outputs))

    def regret(self, recommended: dict[Point, Point]) -> float:
        """The regret of a solution for each task. Tasks may be missing."""
        costs = self._single.copy()
        for at, task in enumerate(self.tasks):
            if task in recommended and (mean := self._mean(task, recommended[task])):
                cost = self.cost(mean)
                costs[at] = cost if self.is_feasible(mean) else max(cost, costs[at])
        return float((costs - self._best).sum() / (self._single - self._best).sum())

    def _mean(self, task: Point, solution: Point) -> Outputs:
        """The mean of the replicates that succeeded, or nothing if none did."""
        rows = list(filter(succeeded, self._rows.get((task, solution), [])))
        return {name: sum(row[name] for row in rows) / len(rows) for name in self._outputs if rows}

    def _references(self) -> tuple[Array, Array]:
        """Each task's lowest feasible cost, and its cost with the best single solution."""
        places = {task: at for at, task in enumerate(self.tasks)}
        by_solution = {solution: np.full(len(places), np.inf) for _, solution in self._rows}
        for task, solution in self._rows:
            if (mean := self._mean(task, solution)) and self.is_feasible(mean):
                by_solution[solution][places[task]] = self.cost(mean)
        costs = np.array(list(by_solution.values()))
        best = costs.min(axis=0)
        single = costs[costs.sum(axis=1).argmin()]
        if np.isinf(single).any():
            raise UsageError(
                "No single solution is measured and feasible on all tasks, so regret has no scale: "
                "loosen the limits, or leave tasks out of the table."
            )
        if (single == best).all():
            raise UsageError(
                "One solution is the best on every task, so regret has no scale: name other "
                "columns, or use another table."
            )
        return best, single


def succeeded(outputs: Outputs) -> bool:
    return bool(np.isfinite(list(outputs.values())).all())


def as_points(columns: pd.DataFrame) -> list[Point]:
    return list(columns.itertuples(index=False, name=None))


def side_of(column: pd.Series) -> tuple[Choice | Levels, pd.Series]:
    """The side that a column spans, and its entries in own units."""
    values = sorted(column.unique().tolist())
    if pd.api.types.is_any_real_numeric_dtype(column):
        return Levels(values), column.astype(float)
    return Choice(values), column.map(values.index).astype(float)


def check_columns(table: pd.DataFrame, inputs: list[str], outputs: list[str]) -> None:
    names = [*inputs, *outputs]
    for name in names:
        if name not in table:
            raise unknown_name("column", name, table.columns)
        if names.count(name) > 1:
            raise UsageError(f"The column {name} is named twice: give it one role.")
    if table.empty:
        raise UsageError("The table has no rows: give one with measurements.")
    for name in inputs:
        if table[name].isna().any():
            raise UsageError(f"The column {name} has empty cells: fill them, or delete their rows.")
    for name in outputs:
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise UsageError(f"The column {name} holds text: give numbers, or empty cells.")


class Outcome(NamedTuple):
    """What a run recommends, its own CPU seconds, and the share that its forecast covers."""

    recommended: dict[Point, Point]
    seconds: float
    covered: float = np.nan


def clock(replay: Replay) -> float:
    """CPU seconds, without those of evaluations."""
    return time.process_time() - replay.seconds


def run_agent(contender: Contender, replay: Replay, budget: int, seed: int) -> Outcome:
    agent = contender.make(replay.problem, seed=seed, on_error="skip")
    began = clock(replay)
    agent.learn(budget)
    if agent.evaluations.n_failed == budget:
        return Outcome({}, clock(replay) - began)
    tasks = np.array(replay.tasks)
    recommended = dict(zip(replay.tasks, map(tuple, agent.solve(tasks)), strict=True))
    seconds = clock(replay) - began
    if not hasattr(agent, "forecast"):
        return Outcome(recommended, seconds)

    rng, within = np.random.default_rng(seed), []
    for task, mean, deviation in zip(replay.tasks, *agent.forecast(tasks), strict=True):
        fresh = [replay.evaluate(task, recommended[task], rng) for _ in range(FRESH)]
        errors = [row[replay.objective] - mean for row in fresh if succeeded(row)]
        within += [abs(error) <= 2 * deviation for error in errors]
    return Outcome(recommended, seconds, float(np.mean(within)) if within else np.nan)


def best_feasible(replay: Replay, seen: list[tuple[Point, Point, Outputs]]) -> dict[Point, Point]:
    """The solution of each task's best feasible evaluation."""
    feasible = [one for one in seen if replay.is_feasible(one[2])]
    worst_first = sorted(feasible, key=lambda one: -replay.cost(one[2]))
    return {task: solution for task, solution, _ in worst_first}


def run_sample(replay: Replay, budget: int, seed: int) -> Outcome:
    began = clock(replay)
    rng, seen = np.random.default_rng(seed), []
    for _ in range(budget):
        task = replay.tasks[rng.integers(len(replay.tasks))]
        solution = tuple(rng.choice(values) for values in replay.values.values())
        seen.append((task, solution, replay.evaluate(task, solution, rng)))
    return Outcome(best_feasible(replay, seen), clock(replay) - began)


def run_optuna(replay: Replay, budget: int, seed: int) -> Outcome:
    import optuna

    def suggest(trial: Any, name: str, side: Any) -> float:
        values = replay.values[name]
        if side.kind == "choice":
            return trial.suggest_categorical(name, values)
        return values[trial.suggest_int(name, 0, len(values) - 1)]  # levels have an order

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    began = clock(replay)
    rng, box = np.random.default_rng(seed), replay.problem.solution_bounds
    constraints = (lambda trial: trial.user_attrs["excesses"]) if replay.limits else None
    studies, seen = {}, []
    for task in replay.tasks:
        own_seed = int(rng.integers(MAX_SEED))
        sampler = optuna.samplers.TPESampler(seed=own_seed, constraints_func=constraints)
        studies[task] = optuna.create_study(sampler=sampler)
    for task, study in islice(cycle(studies.items()), budget):
        trial = study.ask()
        solution = tuple(map(partial(suggest, trial), box.names, box.sides))
        outputs = replay.evaluate(task, solution, rng)
        seen.append((task, solution, outputs))
        if succeeded(outputs):
            trial.set_user_attr("excesses", replay.excesses(outputs))
            study.tell(trial, replay.cost(outputs))
        else:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
    return Outcome(best_feasible(replay, seen), clock(replay) - began)


def summary(replay: Replay, outcomes: list[Outcome]) -> str:
    """The cells with the medians of some runs."""
    regret = np.median([replay.regret(one.recommended) for one in outcomes])
    seconds = np.median([one.seconds for one in outcomes])
    shares = [one.covered for one in outcomes if not np.isnan(one.covered)]
    covered = f"{np.median(shares):.0%}" if shares else ""
    return f"{regret:.3g} | {seconds:.1f} | {covered}"


def read_table(path: Path, outputs: list[str]) -> pd.DataFrame:
    """Only in an output does a text such as None or NA mark a gap. Elsewhere it is a label."""
    try:
        as_written = pd.read_csv(path, keep_default_na=False, na_values=[""])
        with_gaps = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise UsageError(f"Cannot read {path} as CSV: {str(error).strip()}") from None
    return as_written.assign(**{name: with_gaps[name] for name in outputs if name in with_gaps})


def read_limits(given: list[list[str]]) -> Limits:
    limits = {}
    for name, low, high in given:
        if name in limits:
            raise UsageError(f"{name} has two limits: give both ends in one.")
        try:
            limits[name] = (
                -np.inf if low.lower() == "none" else float(low),
                np.inf if high.lower() == "none" else float(high),
            )
        except ValueError:
            raise UsageError(
                f"The limit on {name} is {low} {high}: give numbers or none."
            ) from None
    return limits


def compare(options: argparse.Namespace) -> None:
    for budget in options.budgets:
        check_int("--budgets", budget, 1)
    for seed in options.seeds:
        check_int("--seeds", seed, 0, MAX_SEED)
    limits = read_limits(options.limit)
    replay = Replay(
        read_table(options.table, [options.objective, *limits]),
        options.task,
        options.solution,
        options.objective,
        limits,
        minimize=options.minimize,
        log=options.log,
    )
    runners: dict[str, Callable[[Replay, int, int], Outcome]] = {
        f"`{one.name}`": partial(run_agent, one) for one in find_contenders(options.agents)
    }
    if find_spec("optuna"):
        runners["Optuna's TPE"] = run_optuna
    else:
        print('Optuna is left out: run pip install ".[benchmarks]".', file=sys.stderr)
    runners["best sampled row"] = run_sample

    print("| agent | evaluations | regret | own seconds | within two deviations |")
    print("|---|---|---|---|---|")
    for name, run in runners.items():
        for budget in options.budgets:
            outcomes = [run(replay, budget, seed) for seed in options.seeds]
            print(f"| {name} | {budget:,} | {summary(replay, outcomes)} |", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", type=Path, help="a CSV file with a header")
    parser.add_argument("--task", nargs="+", required=True, metavar="COLUMN")
    parser.add_argument("--solution", nargs="+", required=True, metavar="COLUMN")
    parser.add_argument("--objective", required=True, metavar="COLUMN")
    parser.add_argument("--minimize", action="store_true")
    parser.add_argument(
        "--limit",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "LOW", "HIGH"),
        help="on a column, with none for an open end; may be repeated",
    )
    parser.add_argument("--log", action="store_true", help="judge the objective's logarithm")
    parser.add_argument("--agents", nargs="+", default=["auto"], help="as for ptme compare")
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 400])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*evaluations failed")
        warnings.filterwarnings("ignore", ".*constraints_func")  # it stays until Optuna 7
        try:
            compare(parser.parse_args(arguments))
        except UsageError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
