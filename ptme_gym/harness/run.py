"""One run in its own folder: start or resume it, score it, and store all that it made."""

import platform
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.agents.distillation import default_resolution, distill
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core import files
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import plain
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness import results
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.learning.agent import Agent, learner_of
from ptme_gym.learning.events import forget_after
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.monitor import Monitor
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores import coverage
from ptme_gym.scores.inference import PolicyTest, run_test
from ptme_gym.scores.scale import keep_bounds
from ptme_gym.spaces.cells import best_over_first_sides

_PACKAGES = (
    "ptme-gym",
    "numpy",
    "scipy",
    "gymnasium",
    "stable_baselines3",
    "torch",
    "cma",
    "pybullet",
    "pin",
)
# Other distillation resolutions are tested only where tests are cheap, and on the first seeds.
_SWEEP_MIN_TESTS = 5
_SWEEP_SEEDS = 5
_STORED_TEST_TASKS = 10_000


@dataclass(frozen=True)
class Plan:
    """All that makes one run, wherever it takes place."""

    problem: Problem
    contender: Contender
    seed: int
    options: RunOptions
    #: The scale of scores that a study has sampled for all its runs.
    sampled_bounds: FitnessBounds | None = None


def describe(problem: Problem, options: RunOptions) -> dict[str, Any]:
    """The settings that scores depend on, besides the agent and its seed."""
    bounds = problem.fitness_bounds
    settings = {
        "budget": options.budget,
        "n_test_tasks": options.n_test_tasks,
        "n_policy_tests": options.n_policy_tests,
        "cells": options.cells,
        "task_bounds": problem.task_bounds.as_dict(),
        "solution_bounds": problem.solution_bounds.as_dict(),
        "minimize": problem.minimize,
        "fitness_bounds": "per task" if callable(bounds) else bounds,
    }
    if instance := getattr(problem, "instance", None):
        settings["instance"] = instance
    return dict(plain(settings))


def describe_agent(agent: Agent) -> dict[str, Any]:
    """What an agent is, whatever it is called."""
    return {"class": type(agent).__name__, **agent.settings}


def execute(
    plan: Plan,
    folder: Path,
    *,
    progress: Callable[[int], None] | None = None,
    pause_at_checkpoint: bool = False,
    export: bool = False,
) -> Agent:
    """Bring the run in ``folder`` to its end. Nothing that is already done is repeated."""
    problem, options = plan.problem, plan.options
    agent = plan.contender.make(problem, seed=plan.seed, on_error=options.on_error)
    learner_of(agent).options = options.evaluation
    if plan.sampled_bounds:
        keep_bounds(problem, plan.sampled_bounds)
    settings = {
        "env": problem.name,
        "agent": agent.name,
        "seed": agent.seed,
        **describe(problem, options),
        "agent_settings": describe_agent(agent),
    }
    results.require_no_other_results(folder, results.RUN)
    with (
        Evaluator(problem, options.evaluation) as evaluator,
        files.exclusive(folder / ".lock", folder),
    ):
        _open_folder(agent, settings, folder)
        if not (folder / results.RESULT).exists():
            _learn_and_score(agent, evaluator, options, folder, progress, pause_at_checkpoint)
        if export and not (folder / results.EXPORT).exists():
            agent.export_sb3(folder / results.EXPORT)
    return agent


def _learn_and_score(
    agent: Agent,
    evaluator: Evaluator[Problem],
    options: RunOptions,
    folder: Path,
    progress: Callable[[int], None] | None,
    pause_at_checkpoint: bool,
) -> None:
    """Spend what is left of the budget, and write the result."""
    learner = learner_of(agent)
    forget_after(folder, learner.trace.logged)
    monitor = Monitor(
        learner,
        evaluator,
        folder,
        options.budget,
        n_test_tasks=options.n_test_tasks,
        n_policy_tests=options.n_policy_tests,
        cells=options.cells,
    )
    with closing(monitor):
        Loop(
            learner,
            evaluator,
            options.budget,
            monitor=monitor,
            checkpoint=folder / results.AGENT,
            checkpoint_seconds=options.checkpoint_seconds,
            pause_at_checkpoint=pause_at_checkpoint,
            progress=progress,
        ).run()
    if agent.evaluations.n_failed == options.budget:
        raise UsageError(
            f"All {options.budget:,} evaluations failed. To see why, run it in another "
            'folder with on_error="raise" (--on-error raise).'
        )
    result = _result(agent, evaluator, monitor.last_test or monitor.test_policy(), options)
    files.write_arrays(folder / results.RESULT, "result", result)


def _open_folder(agent: Agent, settings: dict[str, Any], folder: Path) -> None:
    """Record a new run's settings, or check them and load the last checkpoint."""
    if (folder / results.RUN).exists():
        stored = files.read_json(folder / results.RUN, "run")
        results.require_same_settings(folder, stored["settings"], settings)
    else:
        content = {"settings": settings, "versions": _versions()}
        files.write_json(folder / results.RUN, "run", content)
    files.remove_partial_files(folder)
    if (path := folder / results.AGENT).exists():
        learner_of(agent).read(path)


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def _result(
    agent: Agent, evaluator: Evaluator[Problem], test: PolicyTest, options: RunOptions
) -> dict[str, Any]:
    """The scores, and what the report draws."""
    tasks, scores = coverage.unit_scores(evaluator, agent.evaluations)
    sizes, qd_scores = coverage.qd_scores(tasks, scores, options.cells)
    curve = learner_of(agent).trace.curve
    final = curve[-1]
    run = results.Run(
        env=agent.problem.name,
        agent=agent.name,
        seed=agent.seed,
        budget=len(agent.evaluations),
        inference_score=final["inference_score"],
        mr_qd_score=final["mr_qd_score"],
        seconds=round(final["seconds"], 3),
        mean_fitness=test.mean_fitness,
        n_failed=agent.evaluations.n_failed,
    )
    return {
        "run": asdict(run),
        "curve": {name: np.array([point[name] for point in curve]) for name in final},
        "qd": {"cells": sizes, "scores": qd_scores},
        "archive": best_over_first_sides(tasks, scores).astype(np.float32),
        "test": {
            "tasks": test.tasks[:_STORED_TEST_TASKS],
            "scores": test.scores[:_STORED_TEST_TASKS].astype(np.float32),
        },
        "resolutions": _sweep_resolutions(agent, evaluator, test, options),
    }


def _sweep_resolutions(
    agent: Agent, evaluator: Evaluator[Problem], test: PolicyTest, options: RunOptions
) -> dict[str, Array] | None:
    """The inference score at other distillation resolutions: drawn, never used to choose."""
    cheap = agent.problem.vectorized and (options.n_policy_tests or 0) >= _SWEEP_MIN_TESTS
    distilled = type(agent)._make_policy is SearchAgent._make_policy  # noqa: SLF001
    if not (cheap and distilled and agent.seed < _SWEEP_SEEDS):
        return None
    own = agent.settings.get("resolution") or default_resolution(options.budget)
    learner = learner_of(agent)
    scores, history = {own: test.inference_score}, learner.history()
    for n_cells in (10**power for power in range(1, 6) if 10**power <= options.budget):
        solve = partial(learner.solve, policy=distill(*history, seed=agent.seed, n_cells=n_cells))
        with evaluator.skipping_failures():
            scores[n_cells] = run_test(evaluator, solve, len(test.tasks)).inference_score
    cells = sorted(scores)
    return {"cells": np.array(cells), "scores": np.array([scores[n] for n in cells])}
