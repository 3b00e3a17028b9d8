"""The commands' files of tasks, and their tables of solutions."""

from collections.abc import Mapping
from pathlib import Path
from typing import TextIO

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.evaluation.record import as_columns
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.tables.files import read_file


def read_tasks(path: Path, bounds: Bounds) -> Array:
    """The tasks in a file, by the names of its columns. Other columns are ignored."""
    table = read_file(path, bounds.columns(), bounds.other_names)
    tasks = bounds.read(table)[0]
    for row, side in np.argwhere(bounds.outside(tasks)):
        raise table.error(bounds.fault(side, tasks[row, side], table.numbers[row]))
    return bounds.clip(tasks)


def write_solutions(
    stream: TextIO, problem: Problem, tasks: Array, solutions: Array, more: Mapping[str, Array] = {}
) -> None:
    """Write each task and its solution as a row, under their names, and then ``more`` columns."""
    boxes = problem.task_bounds, problem.solution_bounds
    write_columns(stream, as_columns(boxes, tasks, solutions, dict(more)))
