"""What ``result.npz`` holds: a finished run's scores, and what the reports draw."""

import warnings
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ptme_gym.agents.distillation import distill
from ptme_gym.agents.search import Search
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness import results
from ptme_gym.harness.failures import commonest_reasons
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.reference import measure_reference, takes_reference
from ptme_gym.harness.results import compact
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.monitor import Monitor
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores import coverage
from ptme_gym.scores.inference import PolicyTest, run_test
from ptme_gym.spaces.cells import best_over_first_sides

# Other distillation resolutions are tested only where tests are cheap, and on the first seeds.
_SWEEP_MIN_TESTS = 5
_SWEEP_SEEDS = 3
_STORED_TEST_TASKS = 10_000
# The end of a search is its last so-many-th part.
_END_OF_SEARCH = 10


def result_of(
    agent: Agent, monitor: Monitor, evaluator: Evaluator[Problem], options: RunOptions
) -> dict[str, Any]:
    """The result of a run that has spent its budget. One without tests has no scores."""
    problem = agent.problem
    run = results.Run(
        env=problem.name,
        agent=agent.name,
        seed=agent.seed,
        budget=len(agent.evaluations),
        inference_score=np.nan,
        mr_qd_score=np.nan,
        seconds=round(agent._trace.seconds, 3),
        mean_fitness=np.nan,
        n_failed=agent.evaluations.n_failed,
        feasible_share=np.nan if problem.output_spec.limits else None,
        n_steps=getattr(agent, "n_steps", None),
    )
    shared = {
        "reasons": list(commonest_reasons(agent.evaluations).items()),
        "distilled": is_distilled(agent),
    }
    if not options.testing.counts(options.budget):
        parts = ("curve", "qd", "archive", "test", "resolutions", "best_mean_fitness")
        closing = end_of_search(agent.evaluations.fitness, agent.evaluations.feasible)
        return {"run": asdict(run), "closing": closing, **shared, **dict.fromkeys(parts)}

    test, bounds, curve = monitor.final_test(), monitor.bounds(), agent._trace.curve
    tasks, scores = coverage.unit_scores(problem, agent.evaluations, bounds)
    sizes, qd_scores = coverage.qd_scores(tasks, scores, options.cells)
    run = replace(
        run,
        inference_score=test.inference_score,
        mr_qd_score=float(qd_scores.mean()),
        seconds=round(curve[-1]["seconds"], 3),
        mean_fitness=test.mean_fitness,
        feasible_share=test.feasible_share if problem.output_spec.limits else None,
    )
    best, kept = _best_fitness(problem, test.tasks), slice(_STORED_TEST_TASKS)
    has_reference = takes_reference(agent, options.testing)
    return {
        "run": asdict(run),
        **shared,
        "curve": {name: _along(curve, name) for name in curve[-1]} | {"seconds": _seconds(curve)},
        "qd": {"cells": sizes, "scores": qd_scores},
        "archive": compact(best_over_first_sides(tasks, scores)),
        "test": {
            "tasks": test.tasks[kept],
            "scores": compact(test.scores[kept]),
            "fitness": test.fitness[kept],
            "best": None if best is None else best[kept],
            "feasible": test.feasible[kept],
            "constraints": problem.output_spec.constraints(test.results[kept]),
        },
        "reference": measure_reference(evaluator, test, bounds, agent) if has_reference else None,
        "best_mean_fitness": None if best is None else float(best.mean()),
        "resolutions": _sweep_resolutions(agent, evaluator, test, bounds, options),
    }


def feasible_mean(result: dict[str, Any], column: str = "fitness") -> tuple[float, str]:
    """The mean of a column of the last test over its feasible tasks, and those tasks in words.

    The run's ``mean_fitness`` is for ranking: it charges the other tasks as the worst.
    """
    if column not in (test := result["test"]):  # format 1 kept only the scores
        return result["run"]["mean_fitness"], "the test tasks"
    rows = test.get("feasible", ~np.isnan(test["fitness"]))
    share = f"{rows.sum():,} feasible of {len(rows):,} " * (not rows.all())
    return float(test[column][rows].mean()) if rows.any() else np.nan, f"the {share}test tasks"


def is_distilled(agent: Agent) -> bool:
    """Whether its policy is our network, fitted to its elites, for want of one of its own."""
    search = getattr(agent._method, "search", None)
    return getattr(search and search.policy, "__func__", None) is Search.policy


def end_of_search(fitness: Array, feasible: Array) -> dict[str, float]:
    """The feasible share of a run's last evaluations, and the mean fitness of the feasible ones."""
    last = slice(-max(1, len(fitness) // _END_OF_SEARCH), None)
    known = fitness[last][feasible[last]]
    return {
        "fitness": float(known.mean()) if len(known) else np.nan,
        "feasible_share": float(feasible[last].mean()),
    }


def _along(curve: list[dict[str, Any]], name: str) -> Array:
    """One figure at each test, and NaN at those that an earlier release made without it."""
    missing = np.full(np.shape(curve[-1][name]), np.nan)
    return np.array([point.get(name, missing) for point in curve])


def _seconds(curve: list[dict[str, Any]]) -> Array:
    """The time to each test's policy, and at most that to a later one.

    Each counts the making of its own policy alone, and a process's first also loads libraries.
    """
    return np.minimum.accumulate(_along(curve, "seconds")[::-1])[::-1]


def _best_fitness(problem: Problem, tasks: Array) -> Array | None:
    """The problem's optima. They only add to a report, so trouble with them cannot cost a run."""
    try:
        best = problem.best_fitness(tasks.copy()) if callable(problem.best_fitness) else None
        return None if best is None else np.broadcast_to(np.asarray(best, float), len(tasks))
    except Exception as error:
        warnings.warn(
            f"{problem.name}.best_fitness(tasks) must give a number for each task, but raised "
            f"{error!r}. Reports will show no regret.",
            stacklevel=1,
        )
        return None


def _sweep_resolutions(
    agent: Agent,
    evaluator: Evaluator[Problem],
    test: PolicyTest,
    bounds: FitnessBounds,
    options: RunOptions,
) -> dict[str, Array] | None:
    """The inference score at other distillation resolutions: drawn, never used to choose."""
    fast = agent.problem.vectorized and not evaluator.timing.slow_seconds
    cheap = fast and options.testing.n_tests >= _SWEEP_MIN_TESTS
    resolutions = [10**power for power in range(1, 6) if 10**power <= options.budget]
    if not (cheap and is_distilled(agent) and resolutions and agent.seed < _SWEEP_SEEDS):
        return None
    own = agent._method.search.resolution  # type: ignore[attr-defined]
    scores, known = {own: test.inference_score} if own else {}, agent._history()
    history = known.tasks, known.solutions, known.fitness
    for n_cells in resolutions:
        solve = partial(agent._solve, policy=distill(*history, seed=agent.seed, n_cells=n_cells))
        with evaluator.skipping_failures():
            scores[n_cells] = run_test(evaluator, solve, len(test.tasks), bounds).inference_score
    cells = sorted(scores)
    return {"cells": np.array(cells), "scores": np.array([scores[n] for n in cells])}
