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
from ptme_gym.core import files, scoring
from ptme_gym.core.agent import Agent
from ptme_gym.core.cells import best_over_first_sides
from ptme_gym.core.checks import Array, check_budget, check_choice, check_float, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.evaluator import EvaluationOptions, Evaluator
from ptme_gym.core.events import forget_after
from ptme_gym.core.loop import Loop
from ptme_gym.core.monitor import Monitor, policy_test_counts
from ptme_gym.core.naming import plain
from ptme_gym.core.problem import Problem
from ptme_gym.harness import results
from ptme_gym.harness.lookup import Contender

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
class Protocol:
    """What all runs that are compared have in common. None takes the problem's own number."""

    budget: int
    n_test_tasks: int | None = None
    n_policy_tests: int | None = None
    cells: str = "grid"
    checkpoint_seconds: float = 60.0

    @property
    def n_test_evaluations(self) -> int:
        """What all the tests of one run cost."""
        tests = policy_test_counts(self.budget, self.n_policy_tests or 1)
        return len(tests) * (self.n_test_tasks or 0)

    def for_problem(self, problem: Problem) -> "Protocol":
        """A checked copy, with the problem's numbers filled in."""
        n_tasks = problem.n_test_tasks if self.n_test_tasks is None else self.n_test_tasks
        n_tests = problem.n_policy_tests if self.n_policy_tests is None else self.n_policy_tests
        return Protocol(
            check_budget(self.budget, len(problem.task_bounds), len(problem.solution_bounds)),
            check_int("n_test_tasks", n_tasks, 1, 10_000_000),
            check_int("n_policy_tests", n_tests),
            check_choice("cells", self.cells, scoring.CELLS),
            check_float("checkpoint_seconds", self.checkpoint_seconds),
        )


def describe(problem: Problem, protocol: Protocol) -> dict[str, Any]:
    """The settings that scores depend on, besides the agent and its seed."""
    bounds = problem.fitness_bounds
    settings = {
        "budget": protocol.budget,
        "n_test_tasks": protocol.n_test_tasks,
        "n_policy_tests": protocol.n_policy_tests,
        "cells": protocol.cells,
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
    problem: Problem,
    contender: Contender,
    seed: int,
    protocol: Protocol,
    options: EvaluationOptions,
    folder: Path,
    *,
    progress: Callable[[int], None] | None = None,
    pause_at_checkpoint: bool = False,
    export: bool = False,
) -> Agent:
    """Bring the run in ``folder`` to its end. Nothing that is already done is repeated."""
    agent = contender.make(problem, seed=seed, on_error=options.on_error)
    options.check(problem)
    agent._options = options
    settings = {
        "env": problem.name,
        "agent": agent.name,
        "seed": agent.seed,
        **describe(problem, protocol),
        "agent_settings": describe_agent(agent),
    }
    results.require_no_other_results(folder, results.RUN)
    with Evaluator(problem, options) as evaluator, files.exclusive(folder / ".lock", folder):
        _open_folder(agent, settings, folder)
        if not (folder / results.RESULT).exists():
            _learn_and_score(agent, evaluator, protocol, folder, progress, pause_at_checkpoint)
        if export and not (folder / results.EXPORT).exists():
            agent.export_sb3(folder / results.EXPORT)
    return agent


def _learn_and_score(
    agent: Agent,
    evaluator: Evaluator,
    protocol: Protocol,
    folder: Path,
    progress: Callable[[int], None] | None,
    pause_at_checkpoint: bool,
) -> None:
    """Spend what is left of the budget, and write the result."""
    forget_after(folder, agent._trace.logged)
    monitor = Monitor(
        agent,
        evaluator,
        folder,
        protocol.budget,
        n_test_tasks=protocol.n_test_tasks,
        n_policy_tests=protocol.n_policy_tests,
        cells=protocol.cells,
    )
    with closing(monitor):
        Loop(
            agent,
            evaluator,
            protocol.budget,
            monitor=monitor,
            checkpoint=folder / results.AGENT,
            checkpoint_seconds=protocol.checkpoint_seconds,
            pause_at_checkpoint=pause_at_checkpoint,
            progress=progress,
        ).run()
    if agent.evaluations.n_failed == protocol.budget:
        raise UsageError(
            f"All {protocol.budget:,} evaluations failed. To see why, run it in another "
            'folder with on_error="raise" (--on-error raise).'
        )
    result = _result(agent, evaluator, monitor.last_test or monitor.test_policy(), protocol)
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
        with files.damage_reported(path, "agent"):
            agent._read(path, files.read_arrays(path, "agent"))


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def _result(
    agent: Agent, evaluator: Evaluator, test: scoring.PolicyTest, protocol: Protocol
) -> dict[str, Any]:
    """The scores, and what the report draws."""
    tasks, scores = scoring.unit_scores(evaluator, agent.evaluations)
    sizes, qd_scores = scoring.qd_scores(tasks, scores, protocol.cells)
    final = agent._trace.curve[-1]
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
    curve = agent._trace.curve
    return {
        "run": asdict(run),
        "curve": {name: np.array([point[name] for point in curve]) for name in final},
        "qd": {"cells": sizes, "scores": qd_scores},
        "archive": best_over_first_sides(tasks, scores).astype(np.float32),
        "test": {
            "tasks": test.tasks[:_STORED_TEST_TASKS],
            "scores": test.scores[:_STORED_TEST_TASKS].astype(np.float32),
        },
        "resolutions": _sweep_resolutions(agent, evaluator, test, protocol),
    }


def _sweep_resolutions(
    agent: Agent, evaluator: Evaluator, test: scoring.PolicyTest, protocol: Protocol
) -> dict[str, Array] | None:
    """The inference score at other distillation resolutions: drawn, never used to choose."""
    cheap = agent.problem.vectorized and (protocol.n_policy_tests or 0) >= _SWEEP_MIN_TESTS
    distilled = type(agent)._make_policy is SearchAgent._make_policy
    if not (cheap and distilled and agent.seed < _SWEEP_SEEDS):
        return None
    own = agent.settings.get("resolution") or default_resolution(protocol.budget)
    scores, history = {own: test.inference_score}, agent._history()
    for n_cells in (10**power for power in range(1, 6) if 10**power <= protocol.budget):
        solve = partial(agent._solve_with, distill(*history, seed=agent.seed, n_cells=n_cells))
        with evaluator.skipping_failures():
            scores[n_cells] = scoring.run_test(evaluator, solve, len(test.tasks)).inference_score
    cells = sorted(scores)
    return {"cells": np.array(cells), "scores": np.array([scores[n] for n in cells])}
