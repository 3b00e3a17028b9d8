"""Tuning: a study whose agents are trials, on seeds and tasks that no final test uses."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import plain
from ptme_gym.core.sharing import shareable
from ptme_gym.harness import results
from ptme_gym.harness.crew import Crew
from ptme_gym.harness.loading import read_results
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.proposals import Point, Proposer
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import is_finished, still_to_make
from ptme_gym.harness.search_spaces import Space
from ptme_gym.harness.study import Progress, Say, Study
from ptme_gym.harness.study_file import Origin, require_same_agent
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.scale import sample_cost

#: Tuning's seeds count up from here, far beyond those of any study.
FIRST_SEED = 1_000_000
#: Where a study keeps its tuning.
FOLDER = "tuning"
PROPOSALS, TRIALS = "proposals.json", "trials.csv"
# So many trials of an agent are proposed at once, whatever the number of workers, so that they can
# run at once and the result does not depend on that number.
_ROUND = 4


def trial_name(agent: str, number: int | str) -> str:
    """What a trial is called among the agents of the tuning's own study."""
    return f"{agent}-trial-{number}"


@dataclass
class _Trials:
    """Those of one agent on one problem. A trial that failed has the score NaN."""

    env: str
    contender: Contender
    proposer: Proposer
    defaults: Point
    points: list[Point] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    errors: dict[int, str] = field(default_factory=dict)

    def at(self, number: int) -> Contender:
        settings = self.proposer.settings(self.points[number], self.contender.settings)
        return Contender(
            self.name(number), self.contender.source, settings, trial_of=self.contender.name
        )

    def name(self, number: int) -> str:
        return trial_name(self.contender.name, number)

    def describe(self) -> dict[str, Any]:
        """All that its proposals mean something by."""
        fixed = shareable(plain(self.contender.settings))
        return {"space": self.proposer.describe(), "settings": fixed}


class Tuner:
    """Making one checks all input, and writes nothing.

    Args:
        agents: Each agent, with the space of its settings.
    """

    def __init__(
        self,
        folder: Path,
        problems: Sequence[Problem],
        agents: Sequence[tuple[Contender, Space]],
        n_trials: int,
        seeds: Sequence[int],
        options: RunOptions,
        origin: Origin,
    ) -> None:
        self._folder = folder
        self._n_trials = n_trials
        self._seeds = seeds
        options = replace(options, n_policy_tests=1, cells="grid", logs=False)
        self._study = Study(folder, [one.for_tuning() for one in problems], options, origin)
        path = folder / PROPOSALS
        self._stored = files.read_json(path, "proposals")["problems"] if path.exists() else {}
        self._all = [self._begin(env, *agent) for env in self._study.problems for agent in agents]
        self._study.check(self._line_up(range(1)))

    def run(
        self, crew: Crew, say: Say, progress: Progress
    ) -> dict[tuple[str, str], dict[str, Any]]:
        """The best settings, by the problem's name and the agent's. Hold the folder's lock."""
        self._announce(say)
        for first in range(0, self._n_trials, _ROUND):
            numbers = range(first, min(first + _ROUND, self._n_trials))
            for trials in self._all:
                self._propose(trials, numbers)
            files.write_json(self._folder / PROPOSALS, "proposals", {"problems": self._stored})
            self._study.run(self._line_up(numbers), self._seeds, crew, None, progress)
            found = read_results(self._folder)
            for trials in self._all:
                trials.scores += [self._score(trials, number, found) for number in numbers]
        self._write_table()
        return {(one.env, one.contender.name): self._best(one, say) for one in self._all}

    def _begin(self, env: str, contender: Contender, space: Space) -> _Trials:
        options, proposer = self._study.options[env], Proposer(space)
        if not options.testing.cost(options.budget):
            raise UsageError(f"Tuning needs tests, and {env} has none: give some n_test_tasks.")
        agent = Plan(self._study.problems[env], contender, 0, options).new_agent()
        trials = _Trials(env, contender, proposer, proposer.defaults(agent, contender.source))
        ours = {**trials.describe(), "points": trials.points}
        stored = self._stored.setdefault(env, {}).get(contender.name)
        # Until a trial has a result, the space may still be mended.
        if stored and any(
            (self._run_folder(trials, number, seed) / results.RESULT).exists()
            for number in range(len(stored["points"]))
            for seed in self._seeds
        ):
            trials.points += stored.pop("points")
            require_same_agent(contender.name, self._study.origin.study, stored, trials.describe())
        self._stored[env][contender.name] = ours
        self._propose(trials, range(1))
        # A misspelt setting shows here, and not as a trial that failed.
        Plan(self._study.problems[env], trials.at(0), 0, options).new_agent()
        return trials

    def _propose(self, trials: _Trials, numbers: range) -> None:
        scored = list(zip(trials.points, trials.scores, strict=False))
        for number in range(len(trials.points), numbers.stop):
            fixed = {} if number else trials.defaults
            trials.points.append(trials.proposer.propose(number, scored, fixed))

    def _line_up(self, numbers: range) -> dict[str, list[Contender]]:
        """Those of some trials whose settings their agents take."""
        line_up: dict[str, list[Contender]] = {env: [] for env in self._study.problems}
        for trials in self._all:
            problem, options = self._study.problems[trials.env], self._study.options[trials.env]
            for number in numbers:
                try:
                    Plan(problem, trials.at(number), 0, options).new_agent()
                except Exception as error:
                    trials.errors[number] = str(error)
                else:
                    line_up[trials.env].append(trials.at(number))
        return line_up

    def _score(self, trials: _Trials, number: int, found: results.Results) -> float:
        key = trials.env, trials.name(number)
        for failure in found.failures:
            if (failure.env, failure.agent) == key and failure.seed in self._seeds:
                trials.errors[number] = failure.error
        scores = {run.seed: run.inference_score for run in found if (run.env, run.agent) == key}
        return float(np.mean([scores.get(seed, math.nan) for seed in self._seeds]))

    def _best(self, trials: _Trials, say: Say) -> dict[str, Any]:
        who = f"{trials.contender.name} on {trials.env}"
        error = next(iter(trials.errors.values()), "It gave no score.")
        if np.isnan(trials.scores).all():
            raise UsageError(f"Every trial of {who} failed. {error}")
        if trials.errors:
            warnings.warn(f"{len(trials.errors)} trials of {who} failed. {error}", stacklevel=1)
        best = int(np.nanargmax(trials.scores))
        values = trials.proposer.values(trials.points[best])
        text = ", ".join(f"{name}={_short(value)}" for name, value in values.items())
        say(f"{who}: trial {best} is best, with {text}.")
        return trials.at(best).settings

    def _run_folder(self, trials: _Trials, number: int, seed: int) -> Path:
        return results.run_folder(self._folder, trials.env, trials.name(number), seed)

    def _announce(self, say: Say) -> None:
        n_runs, total = 0, 0
        for env, options in self._study.options.items():
            folders = (
                self._run_folder(trials, number, seed)
                for trials in self._all
                if trials.env == env
                for number in range(self._n_trials)
                for seed in self._seeds
            )
            to_do = [folder for folder in folders if not is_finished(folder, options.budget)]
            sample = sample_cost(self._study.problems[env], options.testing.sample_size)
            total += sum(sum(still_to_make(folder, options)) for folder in to_do)
            total += sample * bool(to_do)
            n_runs += len(to_do)
        say(
            f"Tuning with {self._n_trials} trials of {len(self._seeds)} seeds each: {n_runs} runs "
            f"to do, with up to {total:,} evaluations, their tests included."
        )

    def _write_table(self) -> None:
        rows: list[Mapping[str, Any]] = [
            {"env": one.env, "agent": one.contender.name, "trial": number, "score": score}
            | {f"setting {k}": shareable(plain(v)) for k, v in one.proposer.values(point).items()}
            for one in self._all
            for number, (point, score) in enumerate(zip(one.points, one.scores, strict=False))
        ]
        with suppress(OSError):  # a spreadsheet may have it open, and it is written again next time
            files.write_bytes(self._folder / TRIALS, results.as_csv(results.columns_of(rows)))


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else repr(value)
