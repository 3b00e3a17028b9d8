"""A sheet of results: the proposals of ``ptme ask`` filled in, or a log of earlier evaluations."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.told import Told, fault, with_leeways
from ptme_gym.agents.told_table import Layout, outcomes
from ptme_gym.core.checks import Array
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem
from ptme_gym.tables.cells import FAILED
from ptme_gym.tables.files import read_file


class Sheet(NamedTuple):
    """Every row of a file.

    Attributes:
        source: What messages call the file, with its sheet if it is a workbook.
        numbers: Each row's number in a spreadsheet.
        is_measured: Whether it has any result.
        has_failed: Whether one of its cells says that it failed.
    """

    told: Told
    path: Path
    source: str
    numbers: Array
    is_measured: Array
    has_failed: Array


def result_names(problem: Problem, known: Outcomes) -> list[str]:
    """The columns that a sheet needs for its results. A vector's length may be known by now."""
    spec = problem.output_spec
    names: list[str] = []
    for name in spec.used:
        shape = known.shapes.get(name, spec.limits[name][0].shape if name in spec.limits else ())
        length = math.prod(shape)
        names += [f"{name}[{index}]" for index in range(length)] if length > 1 else [name]
    return names


def read_sheet(path: Path, problem: Problem, *, nan_fails: bool) -> Sheet:
    """Read and check a file. With ``nan_fails``, "nan" is one more word for a failure."""
    spec = problem.output_spec
    layout = Layout(problem, nan_fails=nan_fails)
    table = read_file(path, layout.sides, spec.used)
    points, outputs, ids = layout.read(table, keep_others=False)
    cells = np.column_stack(list(outputs.values()))
    has_failed = (cells == FAILED).any(axis=1)
    is_measured = ~np.isnan(cells).all(axis=1)
    outputs = {name: np.where(one == FAILED, np.nan, one) for name, one in outputs.items()}
    tasks, solutions = np.hsplit(points, [len(problem.task_bounds)])
    results = outcomes(spec, outputs, len(points), ids)
    results.reasons = np.where(has_failed, "was told as failed", "").astype(object)
    told, is_legal = with_leeways(problem, tasks, solutions, results)
    for row in np.flatnonzero(~is_legal & is_measured).tolist():
        raise table.error(f"{fault(problem, told, row, table.numbers[row])} Mend or remove it.")
    numbers = np.array(table.numbers)
    return Sheet(told, path, table.source, numbers, is_measured, has_failed)
