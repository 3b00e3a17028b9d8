"""What runs and studies leave in their folders, and how it is read back."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.csv_writing import write_columns
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import damage_reported, read_arrays, read_json, write_bytes
from ptme_gym.core.naming import folder_name

STUDY, TABLE, REPORT = "study.json", "results.csv", "report.html"
RUN, AGENT, EXPORT = "run.json", "agent.ptme", "policy.zip"
RESULT, FAILURE = "result.npz", "failure.json"
EVENTS = "events.out.tfevents.*"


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
    """All that a study's folder holds. Iterating over it gives the finished runs.

    Attributes:
        folder: Where the study is.
        runs: A ``Run`` for each problem, agent and seed that has finished.
        failures: A ``Failure`` for each that ended with an error.
    """

    folder: Path
    runs: list[Run]
    failures: list[Failure]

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


def compact(scores: Array) -> Array:
    """Scores as a result stores them: in single precision, where a huge penalty stays finite."""
    most = np.finfo(np.float32).max
    return scores.clip(-most, most).astype(np.float32)


def run_folder(study: Path, env: str, agent: str, seed: int) -> Path:
    """Where a study keeps a run."""
    return study / folder_name(env) / folder_name(agent) / f"seed-{seed}"


def read_study(folder: Path) -> dict[str, Any]:
    """The settings of the study in a folder."""
    if not (folder / STUDY).is_file():
        raise UsageError(f"{folder} has no {STUDY}: give a folder that `ptme compare` wrote.")
    return read_json(folder / STUDY, "study")


def read_results(folder: Path) -> Results:
    """The runs of a study, in the order in which problems and agents joined it."""
    runs, failures = [], []
    with damage_reported(folder / STUDY, "study"):
        for env, problem in read_study(folder)["problems"].items():
            for agent in problem["agents"]:
                parent = run_folder(folder, env, agent, 0).parent
                names = (path.name.removeprefix("seed-") for path in parent.glob("seed-*"))
                for seed in sorted(int(name) for name in names if name.isdecimal()):
                    place = run_folder(folder, env, agent, seed)
                    if (place / RESULT).exists():
                        runs.append(Run(**read_arrays(place / RESULT, "result")["run"]))
                    elif (place / FAILURE).exists():
                        error = read_json(place / FAILURE, "failure")["error"]
                        failures.append(Failure(env, agent, seed, error))
    return Results(folder, runs, failures)


def write_table(results: Results) -> None:
    """Write ``results.csv``. It has an optional column only if some run has a value for it."""
    columns = {
        one.name: np.array([getattr(run, one.name) for run in results], object)
        for one in fields(Run)
        if one.default is not None or any(getattr(run, one.name) is not None for run in results)
    }
    write_columns(text := io.StringIO(newline="\r\n"), columns)
    write_bytes(results.folder / TABLE, text.getvalue().encode())


def require_no_other_results(folder: Path, own: str) -> None:
    """Refuse a folder with results in it, unless the file ``own`` shows that they are ours."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file: give a folder for the results.")
    others = [n for n in (STUDY, TABLE, REPORT, RUN, AGENT, EXPORT) if (folder / n).exists()]
    if others and own not in others:
        raise UsageError(
            f"{folder} holds other results ({', '.join(others)}). Choose another output folder."
        )


def require_same_settings(
    folder: Path, stored: Mapping[str, Any], new: Mapping[str, Any], mend: str = ""
) -> None:
    """Refuse to mix settings in one folder, and name each difference."""
    if found := differences(stored, new):
        raise UsageError(
            f"{folder} holds results with other settings: {found}. "
            f"Use the same settings, or choose another output folder.{mend}"
        )


def differences(stored: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """How two sets of settings differ, in words; "" if they do not."""
    return "; ".join(_differences(stored, new, ""))


def _differences(stored: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(new, Mapping):
        for key in {**stored, **new}:
            yield from _differences(stored.get(key), new.get(key), f"{path} {key}".strip())
    elif stored != new:
        yield f"{path} is {stored!r} there and {new!r} here"
