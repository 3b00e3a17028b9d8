"""What runs and studies leave in their folders, and how it is read back."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import read_arrays, read_json, write_bytes
from ptme_gym.core.naming import folder_name

STUDY, TABLE, REPORT = "study.json", "results.csv", "report.html"
RUN, AGENT, EXPORT = "run.json", "agent.ptme", "policy.zip"
RESULT, FAILURE, TEST_RUNS = "result.npz", "failure.json", "tests.npz"
SUMMARY, LATEX, CURVES = "summary.csv", "summary.tex", "curves.csv"
#: It marks a folder that holds a report and no runs.
MERGED = "merged.json"
EVENTS = "events.out.tfevents.*"
_CURVE = ("evaluations", "seconds", "inference_score", "mr_qd_score", "mean_fitness")


@dataclass(frozen=True)
class Run:
    """A finished run: one row of ``results.csv``.

    Attributes:
        env: The problem's name.
        agent: The agent's name.
        seed: The run's seed.
        budget: The evaluations that it spent.
        inference_score: As ``evaluate`` gives it; NaN with no tests.
        mr_qd_score: Likewise.
        mean_fitness: Likewise.
        seconds: The time of learning and of making the policy, without tests.
        n_failed: How many of its evaluations failed.
        feasible_share: The share of test tasks on which it keeps the limits. None without limits.
        n_steps: The environment steps in its episodes, if the agent learns from single steps.
    """

    env: str
    agent: str
    seed: int
    budget: int
    inference_score: float
    mr_qd_score: float
    seconds: float
    mean_fitness: float
    n_failed: int
    feasible_share: float | None = None
    n_steps: int | None = None


@dataclass(frozen=True)
class Failure:
    """A run that ended with an error."""

    env: str
    agent: str
    seed: int
    error: str


@dataclass(frozen=True)
class Results:
    """All that one study holds, or several together. Iterating over it gives the finished runs.

    Attributes:
        folder: Where the study is, or the first of several.
        runs: A ``Run`` for each problem, agent and seed that has finished.
        failures: A ``Failure`` for each that ended with an error.
        problems: For each problem, its settings and its agents', as in ``study.json``.
        folders: The folder of each finished run, by its ``(env, agent, seed)``.
        notices: A sentence on each kind of run that is left out.
    """

    folder: Path
    runs: list[Run]
    failures: list[Failure]
    problems: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    folders: dict[tuple[str, str, int], Path] = field(default_factory=dict, repr=False)
    notices: list[str] = field(default_factory=list, repr=False)

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __len__(self) -> int:
        return len(self.runs)

    def scores(self, env: str, metric: str = "inference_score") -> dict[str, Array]:
        """For each agent on the problem named ``env``, a field of ``Run`` over its seeds."""
        runs = [run for run in self.runs if run.env == env]
        return {
            agent: np.array([getattr(run, metric) for run in runs if run.agent == agent])
            for agent in dict.fromkeys(run.agent for run in runs)
        }

    def columns(self) -> dict[str, Array]:
        """The columns of ``results.csv``, with a row for each run, as pandas takes them."""
        return {
            name: np.array([np.nan if value is None else value for value in values])
            for name, values in _columns(self.runs).items()
        }

    def curves(self) -> dict[str, Array]:
        """The columns of ``curves.csv``, with a row for each test of each run's policy.

        They are ``env``, ``agent``, ``seed``, ``evaluations``, ``seconds`` and the scores.
        """
        has_limits = any(run.feasible_share is not None for run in self.runs)
        figures = [*_CURVE, *["feasible_share"] * has_limits]
        columns: dict[str, list[Any]] = {name: [] for name in ("env", "agent", "seed", *figures)}
        for key, folder in self.folders.items():
            curve = read_arrays(folder / RESULT, "result")["curve"] or {"evaluations": ()}
            count = len(curve["evaluations"])
            for name, value in zip(columns, key, strict=False):
                columns[name] += [value] * count
            for name in figures:
                columns[name] += list(curve.get(name, [np.nan] * count))
        arrays = {name: np.array(values) for name, values in columns.items()}
        return arrays | {"evaluations": arrays["evaluations"].astype(int)}


def _columns(runs: list[Run]) -> dict[str, list[Any]]:
    """An optional column is there only if some run has a value for it."""
    return {
        one.name: [getattr(run, one.name) for run in runs]
        for one in fields(Run)
        if one.default is not None or any(getattr(run, one.name) is not None for run in runs)
    }


def compact(scores: Array) -> Array:
    """Scores as a result stores them: in single precision, where a huge penalty stays finite."""
    most = np.finfo(np.float32).max
    return scores.clip(-most, most).astype(np.float32)


def run_folder(study: Path, env: str, agent: str, seed: int) -> Path:
    """Where a study keeps a run."""
    return study / folder_name(env) / folder_name(agent) / f"seed-{seed}"


def read_study(folder: Path) -> dict[str, Any]:
    """The settings of the study in a folder."""
    if (folder / MERGED).is_file() and not (folder / STUDY).is_file():
        raise UsageError(
            f"{folder} holds the report of merged studies, and none of their runs. Name the "
            f"folders that `ptme report` merged, or read {folder / TABLE} and {folder / CURVES}."
        )
    if not (folder / STUDY).is_file():
        raise UsageError(f"{folder} has no {STUDY}: give a folder that `ptme compare` wrote.")
    return read_json(folder / STUDY, "study")


def stored_problems(folder: Path) -> dict[str, Any]:
    """What ``study.json`` holds of each problem; nothing if the folder has none."""
    return read_study(folder)["problems"] if (folder / STUDY).is_file() else {}


def write_table(results: Results) -> None:
    """Write ``results.csv``."""
    write_bytes(results.folder / TABLE, as_csv(_columns(results.runs)))


def as_csv(columns: Mapping[str, Any]) -> bytes:
    """Some columns as a CSV file. None is an empty cell."""
    cells = {name: np.fromiter(values, object, len(values)) for name, values in columns.items()}
    write_columns(text := io.StringIO(newline="\r\n"), cells)
    return text.getvalue().encode()


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Rows as columns, with None where a row lacks one."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def require_no_other_results(folder: Path, own: str) -> None:
    """Refuse a folder with results in it, unless the file ``own`` shows that they are ours."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file: give a folder for the results.")
    others = [n for n in (own, STUDY, TABLE, REPORT, RUN, AGENT, EXPORT) if (folder / n).exists()]
    if others and own not in others:
        raise UsageError(
            f"{folder} holds other results ({', '.join(others)}). Choose another output folder."
        )


def require_same_settings(
    folder: Path, stored: Mapping[str, Any], new: Mapping[str, Any], mend: str = ""
) -> None:
    """Refuse to mix settings in one folder, and name each difference."""
    if found := settings_diff(stored, new):
        raise UsageError(
            f"{folder} holds results with other settings: {found}. "
            f"Use the same settings, or choose another output folder.{mend}"
        )


def settings_diff(
    stored: Mapping[str, Any], new: Mapping[str, Any], places: tuple[str, str] = ("there", "here")
) -> str:
    """How two sets of settings differ, in words; "" if they do not."""
    return "; ".join(
        f"{path} is {first!r} {places[0]} and {second!r} {places[1]}"
        for path, first, second in _differing(stored, new, "")
    )


def _differing(stored: Any, new: Any, path: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(stored, Mapping) and isinstance(new, Mapping):
        for key in {**stored, **new}:
            yield from _differing(stored.get(key), new.get(key), f"{path} {key}".strip())
    elif stored != new:
        yield path, stored, new
