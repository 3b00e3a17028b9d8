"""A study: several agents and seeds on some problems, in one folder that can be added to."""

import copy
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from ptme_gym.core import files
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.evaluation.calls import require_function
from ptme_gym.evaluation.noise import salt_of
from ptme_gym.evaluation.pool import Pool
from ptme_gym.evaluation.shipment import this_process
from ptme_gym.evaluation.timing import duration
from ptme_gym.evaluation.workers import pack, stops_handled
from ptme_gym.harness import jobs, results
from ptme_gym.harness.fingerprint import definition, fingerprint, is_edited
from ptme_gym.harness.lookup import Contender, require_distinct
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.reuse import edited
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import describe, describe_agent
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.scale import sample_cost
from ptme_gym.scores.testing import TIMING_CALLS

#: Yields calls as ``(function, *arguments)``, and is sent each one's finished future.
Job = Generator[tuple[Any, ...], "Future[Any]", None]

# When a study is stopped, its local runs have so many seconds to write their checkpoints.
_CHECKPOINT_PATIENCE = 60


@dataclass
class _Planned:
    plan: Plan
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
        options: RunOptions,
        reuse: Path | None,
    ) -> None:
        self._reuse = reuse
        self.folder, self._pool = folder, Pool(options.executor)
        self._remote = options.executor is not None
        self._workers = check_int("workers", options.workers, 1, 4_096)
        # The workers and the executor share out runs, not evaluations.
        each = replace(options, workers=1, executor=None, sender=this_process())
        results.require_no_other_results(folder, results.STUDY)
        stored = self._stored()
        self._problems = [copy.copy(problem) for problem in problems]
        self._scales: dict[str, FitnessBounds | None] = {}
        self._settings: dict[str, Any] = {}
        chosen = {}
        for problem in self._problems:
            require_function(problem)
            pack(problem, problem.name)
            own = each.for_problem(problem, stored.get(problem.name, {}).get("settings"))
            chosen[problem.name] = replace(own, salt=salt_of(problem.fitness_function))
            agents = {one.name: one.make(problem, seed=0) for one in contenders}
            for agent in agents.values():
                agent._method.check_total(own.budget)
            self._settings[problem.name] = {
                "settings": describe(problem, own),
                "task_units": problem.task_bounds.units,
                "fingerprint": fingerprint(definition(problem)),
                "agents": {name: describe_agent(agent) for name, agent in agents.items()},
            }
        for contender in contenders:
            pack(contender, f"The agent {contender.name}")
        self._merged()
        self._plan = [
            _Planned(
                Plan(problem, one, seed, chosen[problem.name]),
                results.run_folder(folder, problem.name, one.name, seed),
            )
            for seed in seeds
            for problem in self._problems
            for one in contenders
        ]

    def run(self, announce: Callable[[str], None], progress: Callable[[int, int], None]) -> None:
        """Finish the runs that are not finished. Hold the folder's lock."""
        self._settings = self._merged()
        files.remove_partial_files(self.folder)
        unfinished = [run for run in self._plan if not (run.folder / results.RESULT).exists()]
        if finished := len(self._plan) - len(unfinished):
            announce(f"{finished} of {len(self._plan)} runs are finished already, and are reused.")
        if begun := sum((run.folder / results.AGENT).exists() for run in unfinished):
            announce(f"{begun} runs go on from their checkpoints.")
        # One plan for each problem that is tested. The others are never called outside the budget.
        plans = (
            run.plan for run in unfinished if run.plan.options.testing.cost(run.plan.options.budget)
        )
        samples = list({plan.problem.name: plan for plan in plans}.values())
        counts = self._counts(unfinished, samples)
        budgets, total = sum(run.plan.options.budget for run in unfinished), counts.total()
        if unfinished:
            announce(
                f"{len(unfinished)} runs to do, with up to {total:,} evaluations: {budgets:,} in "
                f"their budgets, and {total - budgets:,} to test, scale and time them."
                + " A lower n_test_tasks (--test-tasks) saves most of those."
                * (total > 2 * budgets)
            )
        with stops_handled(_raise), ExitStack() as stack:
            stack.callback(self._pool.close, _CHECKPOINT_PATIENCE)
            seconds: dict[str, float] = {}
            self._drive(self._time(plan, seconds) for plan in samples)
            if seconds:
                in_all = sum(counts[name] * each for name, each in seconds.items())
                announce(self._estimate(in_all, len(unfinished)))
            self._drive(map(self._fix_scale, samples))
            files.write_json(self.folder / results.STUDY, "study", {"problems": self._settings})
            runs = map(self._finish, unfinished)
            self._drive(runs, lambda: progress(sum(map(_count, unfinished)), budgets))

    def _drive(self, all_jobs: Iterable[Job], tick: Callable[[], None] = lambda: None) -> None:
        """Take jobs to their end, calling ``tick`` a few times a second."""
        pool, waiting = self._pool, deque(all_jobs)

        def advance(job: Job, finished: Any) -> None:
            with suppress(StopIteration):
                pool.submit(job, *job.send(finished))

        while waiting or pool.busy:
            while waiting and (self._remote or len(pool.busy) < self._workers):
                advance(waiting.popleft(), None)
            for job, future in pool.ended(0.25):
                advance(job, future)
            tick()

    def _stored(self) -> dict[str, Any]:
        """The settings of the problems that the folder has already."""
        exists = (self.folder / results.STUDY).exists()
        return dict(results.read_study(self.folder)["problems"]) if exists else {}

    def _merged(self) -> dict[str, Any]:
        """The folder's settings with ours added, unless they disagree."""
        merged = self._stored()
        for env, ours in self._settings.items():
            stored = merged.setdefault(env, ours)
            results.require_same_settings(self.folder, stored["settings"], ours["settings"])
            problem = next(one for one in self._problems if one.name == env)
            if not self._reuse and is_edited(definition(problem), stored.get("fingerprint")):
                raise edited(f"The fitness of {env}", self.folder)
            stored["fingerprint"] = ours["fingerprint"]
            for name, settings in ours["agents"].items():
                kept = stored["agents"].setdefault(name, settings)
                results.require_same_settings(self.folder, {name: kept}, {name: settings})
            require_distinct("agent", list(stored["agents"]), "Choose another name.")
        require_distinct("problem", list(merged), "Choose another name.")
        return merged

    def _call(
        self, function: Callable[..., Any], plan: Plan, last: Any
    ) -> Generator[tuple[Any, ...], "Future[Any]", "Future[Any]"]:
        """Make a call. If its process dies, go on with the fitness in a process of its own."""
        name = plan.problem.name
        future = yield function, pack(plan, name), last
        died = isinstance(future.exception(), BrokenExecutor)
        if died and not self._remote and not plan.problem.deals_tasks:
            isolated = replace(plan, options=replace(plan.options, isolate=True))
            future = yield function, pack(isolated, name), last
        if future.exception() and not isinstance(future.exception(), Exception):
            future.result()  # the worker was told to stop, and so is the study
        return future

    def _time(self, plan: Plan, seconds: dict[str, float]) -> Job:
        future = yield from self._call(jobs.time_fitness, plan, self._remote)
        if isinstance(future.exception(), UsageError):
            future.result()
        seconds[plan.problem.name] = 0.0 if future.exception() else future.result()

    def _counts(self, unfinished: list[_Planned], samples: list[Plan]) -> Counter[str]:
        """How often each problem's fitness will be called, at most."""
        counts: Counter[str] = Counter()
        for run in unfinished:
            options = run.plan.options
            counts[run.plan.problem.name] += options.budget + options.testing.cost(options.budget)
        for plan in samples:
            problem = plan.problem
            counts[problem.name] += sum(jobs.BATCH_TIMINGS) if problem.vectorized else TIMING_CALLS
            if "sampled_bounds" not in self._settings[problem.name]:
                counts[problem.name] += sample_cost(problem, plan.options.testing.sample_size)
        return counts

    def _estimate(self, seconds: float, n_runs: int) -> str:
        time = f"{duration(seconds)} of one core"
        if not self._remote and (workers := self._workers) > 1:
            time += f", or {duration(seconds / min(workers, n_runs))} on {workers} workers"
        return (
            f"Timed on random solutions, the fitness alone will take about {time}; the agents' "
            "own time comes on top."
        )

    def _fix_scale(self, plan: Plan) -> Job:
        """Give all runs, now and later, the same scale of scores, even if the fitness is noisy."""
        name = plan.problem.name
        settings = self._settings[name]
        if plan.problem.fitness_bounds is None and "sampled_bounds" not in settings:
            future = yield from self._call(jobs.sample_bounds, plan, self._remote)
            # If this fails, so will the runs, and they report why.
            self._scales[name] = None if future.exception() else future.result()
            if isinstance(self._scales[name], tuple):
                settings["sampled_bounds"] = self._scales[name]
        if "sampled_bounds" in settings:
            self._scales[name] = tuple(settings["sampled_bounds"])

    def _finish(self, run: _Planned) -> Job:
        plan = replace(run.plan, sampled_bounds=self._scales.get(run.plan.problem.name))
        run.active, error = True, ""
        while not error and not (run.folder / results.RESULT).exists():
            function = jobs.run_remotely if self._remote else jobs.run_here
            place = jobs.read_files(run.folder) if self._remote else run.folder.resolve()
            future = yield from self._call(function, plan, place)
            if crash := future.exception():
                error = jobs.error_text(crash)
            elif self._remote:
                changed, run.count, error = future.result()
                _store(run.folder, changed)
            else:
                error = future.result()
        run.active, run.count = False, plan.options.budget
        if error:
            files.write_json(run.folder / results.FAILURE, "failure", {"error": error})
        else:
            (run.folder / results.FAILURE).unlink(missing_ok=True)


def _raise(stop: BaseException) -> NoReturn:
    raise stop


def _store(folder: Path, changed: dict[str, bytes]) -> None:
    """Write a remote run's files in the order that a local run does, so a kill does no harm."""
    order = {results.RUN: -1, results.AGENT: 1, results.RESULT: 2}
    with exclusive(folder / ".lock", folder):
        for name in sorted(changed, key=lambda name: order.get(name, 0)):
            files.write_bytes(folder / Path(name).name, changed[name])


def _count(run: _Planned) -> int:
    if run.active:
        with suppress(OSError, ValueError):
            run.count = int((run.folder / jobs.PROGRESS).read_text())
    return run.count
