"""A sheet of results: the proposals of ``ptme ask`` filled in, or a log of earlier evaluations."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.told import Told, fault, with_leeways
from ptme_gym.agents.told_table import output_places, side_names
from ptme_gym.cli.columns import Column, side_columns
from ptme_gym.cli.header import Words, find_header
from ptme_gym.cli.numbers import readings
from ptme_gym.cli.records import read_text
from ptme_gym.cli.tables import read_rows
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.codes import listed

_FAILED_WORDS = ("failed", "fail")
# What people, R and spreadsheets write for nothing.
_EMPTY_WORDS = ("", "-", "na", "n/a", "#n/a")
# Programs write these both for a failure and for nothing.
_NOT_FINITE_WORDS = ("nan", "inf", "+inf", "-inf")
_EMPTY, _FAILED = math.nan, math.inf
_DIGITS = re.compile(r"\d[\d.]*")


class Sheet(NamedTuple):
    """Every row of a file.

    Attributes:
        numbers: Each row's number in a spreadsheet.
        is_measured: Whether it has any result.
        has_failed: Whether one of its cells says that it failed.
    """

    told: Told
    numbers: Array
    is_measured: Array
    has_failed: Array


class _ResultColumn(Column):
    is_typed = True

    def __init__(self, name: str, nan_fails: bool) -> None:
        super().__init__(name, name)
        failures = (*_FAILED_WORDS, *(_NOT_FINITE_WORDS if nan_fails else ()))
        self._words = dict.fromkeys(_EMPTY_WORDS, _EMPTY) | dict.fromkeys(failures, _FAILED)

    def meanings(self, cell: str, marks: frozenset[str]) -> list[float]:
        if cell.casefold() in self._words:
            return [self._words[cell.casefold()]]
        if not (numbers := list(filter(math.isfinite, readings(cell, marks)))):
            raise ValueError(
                f"{cell!r} is not a number. Leave the cell empty if it is not measured yet, or "
                f"write {_FAILED_WORDS[0]}."
                + f" Several values need a column each: {self.name}[0], {self.name}[1] ..."
                * (len(_DIGITS.findall(cell)) > 1)
            )
        return numbers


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
    text, spec = read_text(path), problem.output_spec
    boxes = problem.task_bounds, problem.solution_bounds
    sides = [
        column
        for box, names in zip(boxes, side_names(problem, Words(text)), strict=True)
        for column in side_columns(box, names, rounded=True)
    ]
    header = find_header(path, text, sides, spec.used)
    cells = header.record.cells
    try:
        found = output_places(spec, cells, [side.name for side in sides], strict=True)
    except UsageError as error:
        raise UsageError(f"{path}, row {header.record.number}: {error}") from None
    if missing := [name for name in spec.used if name not in found]:
        raise UsageError(
            f"{path} has no column {listed(missing)}, only {listed(list(filter(None, cells)))}. "
            "Give the results that heading."
        )
    outputs: dict[Column, int] = {
        _ResultColumn(cells[at], nan_fails): at for taken in found.values() for at in taken
    }
    header = replace(header, columns=header.columns | outputs)
    numbers, values = read_rows(path, text, header, [*sides, *outputs])
    tasks, solutions, measured = np.hsplit(values, [len(boxes[0]), len(sides)])

    has_failed = (measured == _FAILED).any(axis=1)
    is_measured = ~np.isnan(measured).all(axis=1)
    ends = np.cumsum([len(taken) for taken in found.values()])
    parts = np.hsplit(np.where(measured == _FAILED, np.nan, measured), ends[:-1])
    results = spec.read(dict(zip(found, parts, strict=True)), len(numbers))
    results = results if spec.is_named else Outcomes(results.fitness)
    told, is_legal = with_leeways(problem, tasks, solutions, results)
    for row in np.flatnonzero(~is_legal & is_measured).tolist():
        raise UsageError(f"{path}: {fault(problem, told, row, numbers[row])} Mend or remove it.")
    return Sheet(told, numbers, is_measured, has_failed)
