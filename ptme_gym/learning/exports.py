"""Tell an earlier export, which a new one may replace, from a file that must not be lost."""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.files import keep_copy
from ptme_gym.evaluation.record import column_names
from ptme_gym.problem.problem import Problem

# A C header and an ONNX model name their maker within so many bytes.
_HEAD_BYTES = 400


def keep_unless(path: Path, is_export: Callable[[Path], bool]) -> Path:
    """Copy a file aside before an export replaces it, unless it is one too. Return the path."""
    if path.is_file() and path.stat().st_size and not is_export(path):
        keep_copy(path, "was not such an export")
    return path


def is_signed(path: Path) -> bool:
    """Whether a file is a C header or an ONNX model of ours."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    return b"written by ptme-gym" in head or b"\x12\x08ptme-gym" in head


def is_untrained_zip(path: Path) -> bool:
    """Whether a file is an SB3 model that has had no training of its own."""
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(json.loads(archive.read("data"))["num_timesteps"] == 0)
    except (zipfile.BadZipFile, LookupError, TypeError, ValueError):
        return False


def is_table_of(problem: Problem, path: Path) -> bool:
    """Whether a file has the header of a lookup table, and so no column of results or notes."""
    tasks, solutions = column_names(problem.task_bounds, problem.solution_bounds, [])
    write_columns(header := io.StringIO(), dict.fromkeys([*tasks, *solutions], np.empty(0)))
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return file.read(len(header.getvalue())) == header.getvalue()
