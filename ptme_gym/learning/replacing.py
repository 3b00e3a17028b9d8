"""Before an agent file or an export replaces a file, keep what would be lost with it."""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import keep_copy, remove_partial_files
from ptme_gym.evaluation.record import Record, column_names
from ptme_gym.learning.agent_file import AgentFile, begins_with
from ptme_gym.problem.problem import Problem

# A C header and an ONNX model name their maker within so many bytes.
_HEAD_BYTES = 400


def spare(path: Path, record: Record, merge: Callable[[AgentFile], bool]) -> None:
    """Before an agent replaces a file, have it ``merge`` what only that has, or copy it aside."""
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        stored = AgentFile.read(path)
    except UsageError:
        keep_copy(path, "was no agent file that this release can read")
        return
    if not (merge(stored) or begins_with(record.rows(), stored.rows)):
        keep_copy(
            path,
            f"held {len(stored.rows):,} evaluations, and this agent does not have them all. To "
            "add to an agent's file, begin with load_agent(path)",
        )


def claim(path: Path, own: set[Path], record: Record, merge: Callable[[AgentFile], bool]) -> None:
    """Make way for an agent's checkpoints. Refuse a file that is not among its ``own``."""
    if path.exists() and path.resolve() not in own:
        raise UsageError(
            f"{path} exists already. Go on from it with load_agent(path, env), or choose "
            "another checkpoint file."
        )
    spare(path, record, merge)
    remove_partial_files(path.resolve().parent, path.resolve().name)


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


def sb3_data(path: Path) -> dict[str, Any]:
    """What an SB3 model's zip says of the model; nothing for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, LookupError, TypeError, ValueError):
        return {}


def is_untrained_zip(path: Path) -> bool:
    """Whether a file is an SB3 model that has had no training of its own."""
    return sb3_data(path).get("num_timesteps") == 0


def is_table_of(problem: Problem, path: Path) -> bool:
    """Whether a file has the header of a lookup table, and so no column of results or notes."""
    tasks, solutions = column_names(problem.task_bounds, problem.solution_bounds, [])
    write_columns(header := io.StringIO(), dict.fromkeys([*tasks, *solutions], np.empty(0)))
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return file.read(len(header.getvalue())) == header.getvalue()
