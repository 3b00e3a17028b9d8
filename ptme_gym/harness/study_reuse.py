"""A study's ``reuse``: the runs that an edit leaves standing, in their own folder or a new one."""

import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import results
from ptme_gym.harness.loading import AGENTS
from ptme_gym.harness.study_file import ChangedAgent, Origin
from ptme_gym.harness.tuning import FOLDER, PROPOSALS, trial_name

# It names the study that a folder began as a copy of, so that the same call again resumes.
_REUSED = "reused.json"

Checked = TypeVar("Checked")


def study_of(reuse: Path) -> Path:
    """The study that ``reuse`` names: itself, or the one that has it as ``PROBLEM/AGENT``."""
    for folder in (reuse, reuse.parent.parent):
        if (folder / results.STUDY).is_file() or (folder / FOLDER / results.STUDY).is_file():
            return folder
    raise UsageError(f"There is no study in {reuse} to reuse: give the folder of this study.")


def reusing(reuse: Path | None, folder: Path, check: Callable[[Path, Origin], Checked]) -> Checked:
    """Check a study's input against its folder, once that has any runs that it takes over."""
    if reuse is None:
        return check(folder, Origin(folder))
    source = study_of(reuse)
    if source.resolve() == folder.resolve():
        return check(folder, Origin(folder, True, None if reuse == source else reuse.name))
    if reuse != source:
        raise UsageError(f"The runs in {reuse} can only go on in {source}: name that as out.")
    marker, name = folder / _REUSED, source.resolve().name
    if not (marker.is_file() and files.read_json(marker, "reused")["study"] == name):
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            raise UsageError(
                f"{folder} did not begin with the runs in {source}. Choose a new output folder, "
                "or leave out reuse to go on with what it holds."
            )
        _begin(source, folder.resolve(), check)
    return check(folder, Origin(folder))


def _begin(source: Path, folder: Path, check: Callable[[Path, Origin], object]) -> None:
    """Copy a study without the agents that have changed. A refused call leaves no copy."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as temporary:
        copy, dropped = Path(temporary, "study"), set()
        with exclusive(source / ".lock", source):
            for part in (".", FOLDER):
                _copy_runs(source / part, copy / part)
        while True:
            try:
                check(copy, Origin(source))
                break
            except ChangedAgent as changed:
                if changed.agent in dropped:
                    raise
                dropped.add(changed.agent)
                for part in (".", FOLDER):
                    _drop(copy / part, changed.agent)
        files.write_json(copy / _REUSED, "reused", {"study": source.resolve().name})
        if folder.exists():
            folder.rmdir()
        copy.rename(folder)


def _copy_runs(source: Path, copy: Path) -> None:
    for name in (results.STUDY, PROPOSALS):
        if (source / name).is_file():
            files.write_bytes(copy / name, (source / name).read_bytes())
    for run in filter(Path.is_dir, source.glob("*/*/seed-*")):
        shutil.copytree(run, copy / run.relative_to(source), ignore=shutil.ignore_patterns(".*"))


def _drop(copy: Path, agent: str) -> None:
    """Remove an agent's runs on every problem, or from a tuning's folder its trials."""
    is_tuning = (copy / PROPOSALS).exists()
    pattern = trial_name(re.escape(agent), r"\d+") if is_tuning else re.escape(agent)
    for env, entry in results.stored_problems(copy).items():
        for name in filter(re.compile(pattern).fullmatch, entry[AGENTS]):
            if (runs := copy / folder_name(env) / folder_name(name)).exists():
                shutil.rmtree(runs)
