"""The stored runs of a study, problem by problem, as the page and the terminal need them."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.files import read_arrays
from ptme_gym.harness.failures import reasons_text
from ptme_gym.harness.results import AGENT, RESULT, Results
from ptme_gym.harness.run_folder import read_run
from ptme_gym.harness.run_result import end_of_search
from ptme_gym.report.measure import INFERENCE, Measure
from ptme_gym.spaces.bounds import Bounds


@dataclass(frozen=True)
class Curve:
    """An agent's runs at common places: ``x`` is (points,) and ``y`` is (runs, points)."""

    x: Array
    y: Array

    @classmethod
    def of_runs(cls, runs: list[tuple[Array, Array]]) -> "Curve":
        """The last points, as many as all runs have: none has one before an evaluation succeeds."""
        length = min(int(np.isfinite(y).sum()) for _, y in runs)
        x, y = (np.array([run[axis][-length:] for run in runs]) for axis in (0, 1))
        return cls(np.maximum.accumulate(np.median(x, axis=0)), y)  # timings are noisy

    @property
    def median(self) -> Array:
        return np.median(self.y, axis=0)


class Comparison:
    """The finished runs on one problem."""

    def __init__(self, results: Results, env: str, problem: dict[str, Any]) -> None:
        self.env, self.problem, self.settings = env, problem, problem["settings"]
        self._results = results
        self._folders: dict[str, list[Path]] = {}
        for (run_env, agent, _), folder in results.folders.items():
            if run_env == env:
                self._folders.setdefault(agent, []).append(folder)

    def column(self, name: str) -> dict[str, Array]:
        """For each agent, a column of ``results.csv`` over its seeds."""
        return self._results.scores(self.env, name)

    @cached_property
    def stored(self) -> dict[str, list[dict[str, Any]]]:
        """What each agent's runs hold in ``result.npz``."""
        return {
            agent: [read_arrays(folder / RESULT, "result") for folder in folders]
            for agent, folders in self._folders.items()
        }

    @cached_property
    def task_bounds(self) -> Bounds:
        return Bounds("task", self.settings["task_bounds"], self.problem["task_units"])

    @property
    def is_tested(self) -> bool:
        """False if the study asked for no tests, and so has no scores."""
        return self._is_complete(INFERENCE.column)

    @property
    def has_limits(self) -> bool:
        return bool(self.settings.get("constraints"))

    @cached_property
    def measure(self) -> Measure:
        """The inference score, or mean fitness if the problem does not say what 0 and 1 are."""
        if self.settings["fitness_bounds"] is not None or not self._is_complete("mean_fitness"):
            return INFERENCE
        bests = [run.get("best_mean_fitness") for runs in self.stored.values() for run in runs]
        best = next((best for best in bests if best is not None and np.isfinite(best)), None)
        return Measure.of_fitness(self.column("mean_fitness"), self.settings["minimize"], best)

    @cached_property
    def finals(self) -> dict[str, Array]:
        """The measure of each run's last policy, with the best agent first."""
        values = self.column(self.measure.column)
        return {agent: values[agent] for agent in self.measure.ranking(values)}

    def learning_curves(self, x: str = "evaluations") -> dict[str, Curve]:
        """The measure at each test of the policy, against "evaluations" or "seconds"."""
        counts = [run["curve"]["evaluations"] for runs in self.stored.values() for run in runs]

        def shared(run: dict[str, Any]) -> tuple[Array, Array]:
            """Without tests that other runs went past, as a raised budget leaves them."""
            own = run["curve"]["evaluations"]
            kept = np.all([np.isin(own, other) | (own < other[0]) for other in counts], axis=0)
            return run["curve"][x][kept], self._along(run)[kept]

        return {agent: Curve.of_runs([*map(shared, self.stored[agent])]) for agent in self.finals}

    def is_distilled(self, agent: str) -> bool | None:
        """Whether its policy was distilled. Results of formats 1 to 3 do not say."""
        known = {run["distilled"] for run in self.stored[agent] if "distilled" in run}
        return known.pop() if known else None

    def tuning(self, agent: str) -> dict[str, int] | None:
        """The numbers of trials and of seeds, and the budget, that it was tuned with."""
        return self.problem["tuning"].get(agent)

    def by_cells(self, part: str) -> dict[str, Curve]:
        """Scores against a number of cells, for the agents with that part of a result."""
        found = {
            agent: [(run[part]["cells"], run[part]["scores"]) for run in runs if run[part]]
            for agent, runs in self.stored.items()
        }
        return {agent: Curve.of_runs(runs) for agent, runs in found.items() if runs}

    def fitness_of(self, scores: Array) -> Array:
        """The fitness behind scores on a sampled scale, for results that stored only the scores."""
        worst, best = self.problem.get("sampled_bounds") or (np.nan, np.nan)
        return worst + np.asarray(scores, float) * (best - worst)

    def closing_fitness(self) -> dict[str, Array]:
        """The mean fitness of the last tenth of each run's own evaluations."""

        def closing(folder: Path, run: dict[str, Any]) -> float:
            if "closing" in run or not (folder / AGENT).exists():
                return run.get("closing", {}).get("fitness", np.nan)
            fitness = read_arrays(folder / AGENT, "agent")["evaluations"]["fitness"]
            return end_of_search(fitness, np.isfinite(fitness))["fitness"]  # in formats 1 and 2

        return {
            a: np.array([*map(closing, self._folders[a], runs)]) for a, runs in self.stored.items()
        }

    def failures(self) -> list[str]:
        """For each agent that had any, how many evaluations failed and why."""
        texts = []
        for agent, failed in self.column("n_failed").items():
            if failed.any():
                why = reasons_text(dict(run.get("reasons", ())) for run in self.stored[agent])
                what = f"{failed.sum():,} evaluations of {agent} failed and were skipped."
                texts.append(f"{what} {why}".rstrip())
        return texts

    def _along(self, run: dict[str, Any]) -> Array:
        scores = run["curve"]["inference_score"]
        if self.measure.is_score:
            return scores
        fitness = run["curve"].get("mean_fitness", np.nan)
        fitness = np.where(np.isnan(fitness), self.fitness_of(scores), fitness)
        return np.append(fitness[:-1], run["run"]["mean_fitness"])

    def _is_complete(self, column: str) -> bool:
        return all(np.isfinite(values).all() for values in self.column(column).values())


def read_comparisons(results: Results) -> list[Comparison]:
    """One for each problem that has a finished run."""
    envs = dict.fromkeys(run.env for run in results)
    return [Comparison(results, env, results.problems[env]) for env in envs]


def version_notice(results: Results) -> str:
    """A warning if the runs come from more than one version of ptme-gym, or else ""."""
    counts: Counter[str] = Counter()
    for folder in results.folders.values():
        versions = read_run(folder).get("versions", {})
        # A run that was resumed by another version lists both.
        counts.update(versions.get("ptme-gym", "").split() or ["an unknown one"])
    if len(counts) < 2:
        return ""
    listed = ", ".join(f"{count} from {version}" for version, count in sorted(counts.items()))
    return (
        f"These runs come from different versions of ptme-gym: {listed}. An agent may have "
        "changed between them. For a fair comparison, run the study again in a new folder."
    )
