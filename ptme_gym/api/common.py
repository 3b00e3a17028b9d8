"""What the functions that fill a folder share: their options, the folder, and its reports."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.naming import folder_name
from ptme_gym.harness.options import RunOptions


def run_options(arguments: dict[str, Any], default_workers: int) -> RunOptions:
    """The options among a public function's arguments."""
    given = {one.name: arguments[one.name] for one in fields(RunOptions) if one.name in arguments}
    if given["workers"] is None:
        given["workers"] = default_workers
    return RunOptions(**given)


def output_folder(out: PathLike | None, *names: str) -> Path:
    """The folder that was given, or else one under ``runs`` with these names."""
    if out is not None:
        return Path(out)
    return Path("runs") / folder_name("_".join(map(folder_name, names)))


def reused_path(reuse: Any, home: Path) -> Path | None:
    """The argument ``reuse``, as a path that holds wherever the fitness goes."""
    if reuse is not None and not isinstance(reuse, str | os.PathLike):
        raise UsageError(f"reuse takes the folder that holds the evaluations, got {reuse!r}.")
    return None if reuse is None else home / reuse


def still_reached(folder: Path, home: Path) -> Path:
    """A folder as it was given, unless the working directory is no longer ``home``."""
    with suppress(OSError):
        if Path.cwd() == home:
            return folder
    return home / folder


@contextmanager
def optional(path: Path, again: str) -> Iterator[None]:
    """Warn of a file that cannot be replaced, as when a spreadsheet has it open, and go on."""
    try:
        yield
    except (OSError, UsageError) as error:
        if isinstance(error, UsageError) and not path.is_dir():
            raise
        warnings.warn(
            f"{path} could not be written, and is missing or out of date ({error}). No run is "
            f"lost: close what has it open, and run {again}.",
            stacklevel=1,
        )
