"""The settings in a run's folder: write them, or check them and go on from its checkpoint."""

import hashlib
import platform
import shlex
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ptme_gym.core import files
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import plain
from ptme_gym.core.sharing import OWN_CODE, shareable
from ptme_gym.core.version import __version__
from ptme_gym.harness import results
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.registry import CLASSES
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.agent_file import AgentFile
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.scale import SAMPLE_SIZE

_PACKAGES = (
    "numpy",
    "scipy",
    "gymnasium",
    "stable_baselines3",
    "torch",
    "cma",
    "pybullet",
    "pin",
    "botorch",
    "mujoco",
)
# A start function counts as the same if it agrees to this many digits of the box.
_START_DIGITS = 6


def settings_of(problem: Problem, options: RunOptions) -> dict[str, Any]:
    """The settings that scores depend on, besides the agent and its seed."""
    bounds = problem.fitness_bounds
    settings: dict[str, Any] = {
        "budget": options.budget,
        "n_test_tasks": options.testing.n_tasks,
        "n_policy_tests": options.testing.n_tests,
        "cells": options.cells,
        "task_bounds": problem.task_bounds.as_dict(),
        "solution_bounds": problem.solution_bounds.as_dict(),
        "minimize": problem.minimize,
        "fitness_bounds": "per task" if callable(bounds) else bounds,
    }
    settings |= problem.output_spec.to_json() | problem.design_rules
    if linear := problem.gym_spaces.linear:
        settings["linear_constraints"] = repr(linear)
    source = problem.task_source
    if source.searched is not None:
        settings["tasks"] = _table(source.searched)
    if problem.has_test_tasks and source.tested is not None:
        settings["test_tasks"] = _table(source.tested)
    if instance := getattr(problem, "instance", None):
        settings["instance"] = instance
    if options.testing.sample_size != SAMPLE_SIZE and bounds is None:
        settings["sample_size"] = options.testing.sample_size
    if start := problem.head_start:
        digest = _digest(start.signature.round(_START_DIGITS))
        settings["start"] = start.given if start.constant else f"a function, digest {digest}"
        settings["start_spread"] = start.spread
    return shared_problem(plain(settings))


def shared_problem(settings: dict[str, Any]) -> dict[str, Any]:
    """A problem's settings, of any format, as shared files hold them."""
    return {k: shareable(v) if k == "instance" else v for k, v in settings.items()}


def _table(rows: Array) -> str:
    return f"{len(rows):,} rows, digest {_digest(rows)}"


def _digest(values: Array) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:8]


def describe_agent(agent: Agent) -> dict[str, Any]:
    """What an agent is, whatever it is called."""
    return shared_agent({"class": type(agent).__name__, **agent.settings})


def shared_agent(settings: dict[str, Any]) -> dict[str, Any]:
    """An agent's settings, of any format, as shared files hold them."""
    name = settings["class"] if settings["class"] in CLASSES else OWN_CODE
    return shareable(settings) | {"class": name}


def is_finished(folder: Path, budget: int) -> bool:
    """Whether a run has its result, and not that of a smaller budget."""
    return (folder / results.RESULT).exists() and n_evaluations(folder) >= budget


def read_run(folder: Path) -> dict[str, Any]:
    """What ``run.json`` holds; nothing if the folder has none."""
    path = folder / results.RUN
    return files.read_json(path, "run") if path.is_file() else {}


def amend_run(folder: Path, **entries: Any) -> None:
    """Set entries of ``run.json``."""
    content = {k: v for k, v in read_run(folder).items() if k not in ("format", "format_version")}
    if content | entries != content:
        files.write_json(folder / results.RUN, "run", content | entries)


def has_evaluations(folder: Path) -> bool:
    """Whether a run has anything to lose. Until then, its folder is bound to no settings."""
    path = folder / results.AGENT
    return (folder / results.RESULT).exists() or (path.exists() and _is_begun(AgentFile.read(path)))


def _is_begun(checkpoint: AgentFile) -> bool:
    """Evaluations that ended before an earlier one are not on record yet, but they are paid for."""
    return bool(len(checkpoint.rows) or checkpoint.ahead)


def n_evaluations(folder: Path) -> int:
    """How many a run has made, by its result or else its last checkpoint."""
    if (folder / results.RESULT).exists():
        return int(files.read_arrays(folder / results.RESULT, "result")["run"]["budget"])
    path = folder / results.AGENT
    return len(AgentFile.read(path).rows) if path.exists() else 0


def still_to_make(folder: Path, options: RunOptions) -> tuple[int, int]:
    """The evaluations that an unfinished run has left: in its budget, and for its tests."""
    spent = 0
    with suppress(UsageError):  # the run itself reports a damaged file
        spent = min(n_evaluations(folder), options.budget)
    before = min(spent, options.budget - 1)  # the final test is made in any case
    return options.budget - spent, options.testing.cost(options.budget, before)


def has_other_settings(folder: Path, agent: Agent, options: RunOptions) -> bool:
    """Whether a folder's run differs from this one in more than its length."""
    return bool(results.settings_diff(*_both_settings(folder, agent, options, may_grow=True)))


def _both_settings(
    folder: Path, agent: Agent, options: RunOptions, *, may_grow: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The folder's settings, with those that may change brought up to date, and this run's."""
    settings = {
        "env": agent.problem.name,
        "agent": agent.name,
        "seed": agent.seed,
        **settings_of(agent.problem, options),
        "agent_settings": describe_agent(agent),
    }
    if stored := read_run(folder).get("settings", {}):
        stored = shared_problem(stored) | {"agent_settings": shared_agent(stored["agent_settings"])}
    free = {"budget": settings["budget"]} if may_grow else {}
    if (
        may_grow
        and stored.get("n_test_tasks") != settings["n_test_tasks"]
        and not _is_scored(folder)
    ):
        free["n_test_tasks"] = settings["n_test_tasks"]
    return stored | free, settings


def _is_scored(folder: Path) -> bool:
    if (folder / results.RESULT).exists():
        return True
    return (folder / results.AGENT).exists() and bool(
        AgentFile.read(folder / results.AGENT).trace.curve
    )


def open_folder(folder: Path, agent: Agent, options: RunOptions, *, may_grow: bool) -> None:
    """Record a new run's settings, or check them and load the last checkpoint. Hold the lock."""
    before, settings = _both_settings(folder, agent, options, may_grow=may_grow)
    stored = read_run(folder) or {"versions": _versions()}
    path = folder / results.AGENT
    checkpoint = AgentFile.read(path) if path.exists() else None
    if (checkpoint and _is_begun(checkpoint)) or (folder / results.RESULT).exists():
        mend = f" To begin the new run with these evaluations, pass {how_to_reuse(folder)}."
        results.require_same_settings(folder, before, settings, mend * may_grow)
    elif before != settings or len(agent.evaluations):
        checkpoint = None
        path.unlink(missing_ok=True)
    files.remove_partial_files(folder)
    if checkpoint:
        if meaning := checkpoint.problem.get("meaning"):
            agent.problem.with_meaning(meaning)  # it refuses weights that would mean something else
        agent._read(path, checkpoint)
    if (spent := len(agent.evaluations)) > options.budget:
        raise UsageError(
            f"{folder} holds a run with {spent:,} evaluations, more than the budget of "
            f"{options.budget:,}. Give at least that budget, or choose another output folder."
        )
    versions = dict(stored["versions"])
    if spent < options.budget:
        (folder / results.RESULT).unlink(missing_ok=True)
        # A run that other versions began lists them all.
        used = dict.fromkeys([*versions.get("ptme-gym", "").split(), __version__])
        versions["ptme-gym"] = " ".join(used)
    amend_run(folder, settings=settings, versions=versions)


def how_to_reuse(folder: Path) -> str:
    """The argument that names a folder to reuse, for Python and for the command line."""
    with suppress(ValueError, OSError):
        folder = folder.relative_to(Path.cwd())
    return f"reuse={str(folder)!r} (--reuse {shlex.quote(str(folder))})"


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "ptme-gym": __version__}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
