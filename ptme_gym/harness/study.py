"""A study: several agents and seeds on some problems, in one folder that can be added to."""

import copy
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.evaluator import EvaluationOptions
from ptme_gym.core.problem import Problem
from ptme_gym.core.workers import pack
from ptme_gym.harness import jobs, results
from ptme_gym.harness.lookup import Contender, require_distinct
from ptme_gym.harness.pool import Job, Pool
from ptme_gym.harness.run import Protocol, describe, describe_agent


@dataclass
class _Planned:
    problem: Problem
    contender: Contender
    seed: int
    folder: Path
    count: int = 0
    active: bool = False


class Study:
    """Making one checks all input and writes nothing."""

    def __init__(
        self,
        folder: Path,
        problems: Sequence[Problem],
        contenders: Sequence[Contender],
        seeds: Sequence[int],
        protocol: Protocol,
        options: EvaluationOptions,
    ) -> None:
        self.folder, self._options = folder, options
        self._problems = [copy.copy(problem) for problem in problems]
        self._protocols = {problem.name: protocol.for_problem(problem) for problem in problems}
        self._settings: dict[str, Any] = {}
        for problem in self._problems:
            problem._require_function()
            options.check(problem)
            pack(problem, problem.name)
            self._settings[problem.name] = {
                "settings": describe(problem, self._protocols[problem.name]),
                "task_units": problem.task_bounds.units,
                "agents": {
                    one.name: describe_agent(one.make(problem, seed=0)) for one in contenders
                },
            }
        for contender in contenders:
            pack(contender, f"The agent {contender.name}")
        results.require_no_other_results(folder, results.STUDY)
        self._merged()
        self._plan = [
            _Planned(problem, one, seed, results.run_folder(folder, problem.name, one.name, seed))
            for seed in seeds
            for problem in self._problems
            for one in contenders
        ]
        self._remote = False

    def run(
        self,
        workers: int,
        executor: Executor | None,
        announce: Callable[[str], None],
        progress: Callable[[int, int], None],
    ) -> None:
        """Finish the runs that are not finished. Hold the folder's lock."""
        self._settings, self._remote = self._merged(), executor is not None
        files.remove_partial_files(self.folder)
        unfinished = [run for run in self._plan if not (run.folder / results.RESULT).exists()]
        if finished := len(self._plan) - len(unfinished):
            announce(f"{finished} of {len(self._plan)} runs are finished already.")
        problems = list({run.problem.name: run.problem for run in unfinished}.values())
        with Pool(workers, executor) as pool:
            seconds: dict[str, float] = {}
            pool.drive(self._time(problem, seconds) for problem in problems)
            if unfinished:
                announce(self._estimate(unfinished, seconds, None if executor else workers))
            pool.drive(self._fix_scale(problem) for problem in problems)
            files.write_json(self.folder / results.STUDY, "study", {"problems": self._settings})
            total = sum(self._protocols[run.problem.name].budget for run in unfinished)
            pool.drive(
                map(self._finish, unfinished), lambda: progress(sum(map(_count, unfinished)), total)
            )

    def _merged(self) -> dict[str, Any]:
        """The folder's settings with ours added, unless they disagree."""
        if not (self.folder / results.STUDY).exists():
            return self._settings
        merged = dict(results.read_study(self.folder)["problems"])
        for env, ours in self._settings.items():
            stored = merged.setdefault(env, ours)
            results.require_same_settings(self.folder, stored["settings"], ours["settings"])
            for name, settings in ours["agents"].items():
                kept = stored["agents"].setdefault(name, settings)
                results.require_same_settings(self.folder, {name: kept}, {name: settings})
            require_distinct("agent", list(stored["agents"]), "Choose another name.")
        require_distinct("problem", list(merged), "Choose another name.")
        return merged

    def _call(
        self, function: Callable[..., Any], packed: bytes, problem: Problem, last: Any
    ) -> Generator[tuple[Any, ...], "Future[Any]", "Future[Any]"]:
        """Make a call. If its process dies, go on with the fitness in a process of its own."""
        future = yield function, packed, self._options, last
        died = isinstance(future.exception(), BrokenExecutor)
        if died and not self._remote and problem._takes_tasks:
            future = yield function, packed, replace(self._options, isolate=True), last
        if future.exception() and not isinstance(future.exception(), Exception):
            future.result()  # the worker was told to stop, and so is the study
        return future

    def _time(self, problem: Problem, seconds: dict[str, float]) -> Job:
        packed = pack(problem, problem.name)
        future = yield from self._call(jobs.time_fitness, packed, problem, self._remote)
        if isinstance(future.exception(), UsageError):
            future.result()
        seconds[problem.name] = 0.0 if future.exception() else future.result()

    def _estimate(
        self, unfinished: list[_Planned], seconds: dict[str, float], workers: int | None
    ) -> str:
        evaluations, total = 0, 0.0
        for run in unfinished:
            protocol = self._protocols[run.problem.name]
            count = protocol.budget + protocol.n_test_evaluations
            evaluations += count
            total += count * seconds[run.problem.name]
        time = f"{_duration(total)} of one core"
        if workers and workers > 1:
            time += f", or {_duration(total / min(workers, len(unfinished)))} on {workers} workers"
        return (
            f"{len(unfinished)} runs to do, with {evaluations:,} evaluations, tests included. "
            f"Timed on random solutions, the fitness alone will take about {time}; the agents' "
            "own time comes on top."
        )

    def _fix_scale(self, problem: Problem) -> Job:
        """Give all runs, now and later, the same scale of scores, even if the fitness is noisy."""
        settings = self._settings[problem.name]
        if problem.fitness_bounds is None and "sampled_bounds" not in settings:
            packed = pack(problem, problem.name)
            future = yield from self._call(jobs.sample_bounds, packed, problem, self._remote)
            # If this fails, so will the runs, and they report why.
            problem._sampled_bounds = None if future.exception() else future.result()
            if isinstance(problem._sampled_bounds, tuple):
                settings["sampled_bounds"] = problem._sampled_bounds
        if "sampled_bounds" in settings:
            problem._sampled_bounds = tuple(settings["sampled_bounds"])

    def _finish(self, run: _Planned) -> Job:
        protocol = self._protocols[run.problem.name]
        packed = pack((run.problem, run.contender, run.seed, protocol), run.problem.name)
        run.active, error = True, ""
        while not error and not (run.folder / results.RESULT).exists():
            function = jobs.run_remotely if self._remote else jobs.run_here
            place = jobs.read_files(run.folder) if self._remote else run.folder.resolve()
            future = yield from self._call(function, packed, run.problem, place)
            if crash := future.exception():
                error = jobs.error_text(crash)
            elif self._remote:
                changed, run.count, error = future.result()
                _store(run.folder, changed)
            else:
                error = future.result()
        run.active, run.count = False, protocol.budget
        if error:
            files.write_json(run.folder / results.FAILURE, "failure", {"error": error})
        else:
            (run.folder / results.FAILURE).unlink(missing_ok=True)


def _store(folder: Path, changed: dict[str, bytes]) -> None:
    """Write a remote run's files in the order that a local run does, so a kill does no harm."""
    order = {results.RUN: -1, results.AGENT: 1, results.RESULT: 2}
    with files.exclusive(folder / ".lock", folder):
        for name in sorted(changed, key=lambda name: order.get(name, 0)):
            files.write_bytes(folder / Path(name).name, changed[name])


def _count(run: _Planned) -> int:
    if run.active:
        with suppress(OSError, ValueError):
            run.count = int((run.folder / jobs.PROGRESS).read_text())
    return run.count


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1.0, seconds):.0f} s"
