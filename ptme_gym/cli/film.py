"""``ptme render``: a policy as a GIF."""

import csv
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from ptme_gym.cli.tables import read_tasks
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import atomic_write
from ptme_gym.envs import PROBLEMS
from ptme_gym.harness.lookup import find_problem
from ptme_gym.harness.registry import load_agent
from ptme_gym.problem.foreign import as_problem, make_env
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import listed
from ptme_gym.tables.labelled import Labelled

_FRAME_MS, _HOLD_MS = 100, 1_000
_MAX_TASKS = 200


def write_gif(
    agent_file: Path, env: str | None, typed: Sequence[str], table: Path | None, out: Path
) -> None:
    """Film the policy on the typed tasks and those of the table."""
    agent = load_agent(agent_file)
    problem = _built_in(agent.problem) if env is None else find_problem(env)
    agent.problem.gym_spaces.require_same(problem.gym_spaces, f"The agent in {agent_file}")
    bounds = problem.task_bounds
    tasks = [_typed_task(text, bounds) for text in typed]
    tasks += list(read_tasks(table, bounds)) if table else []
    tasks = tasks or list(problem.task_source.for_tests(4))
    if len(tasks) > _MAX_TASKS:
        raise UsageError(f"A GIF shows at most {_MAX_TASKS} tasks, got {len(tasks):,}.")

    images, durations = [], []
    with closing(problem):
        for task, solution in zip(tasks, agent.solve(np.array(tasks)), strict=True):
            frames = problem.frames(solution, task)
            images += [Image.fromarray(frame).quantize(64) for frame in frames]
            durations += [_FRAME_MS] * (len(frames) - 1) + [_HOLD_MS]
    with atomic_write(out) as file:
        images[0].save(
            file, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0
        )


def _typed_task(text: str, bounds: Bounds) -> Array:
    """A task as a row of CSV, with a value for each side in order."""
    line = text.replace("\n", " ").replace("\r", " ")
    cells = next(csv.reader([line], skipinitialspace=True))
    if len(cells) != len(bounds):
        raise UsageError(f"--task {text}: give {listed(bounds.names)}, with commas between.")
    return bounds.one(Labelled(list(bounds.names), cells.__getitem__, f"--task {text}"))


def _built_in(stored: Problem) -> Problem:
    """The built-in problem that a file names. Other names are never imported on a file's word."""
    if stored.name not in PROBLEMS:
        raise UsageError(f"{stored.name} is not a built-in problem: say where it is with --env.")
    arguments = {"n_joints": len(stored.solution_bounds)} if stored.name == "PTMEArm-v0" else {}
    return as_problem(make_env(stored.name, **arguments))
