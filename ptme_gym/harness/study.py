"""A study: several agents and seeds on some problems, in one folder that can be added to."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.core.sharing import without_folders
from ptme_gym.evaluation.calls import require_function
from ptme_gym.evaluation.noise import salt_of
from ptme_gym.evaluation.shipment import this_process
from ptme_gym.evaluation.timing import duration
from ptme_gym.evaluation.workers import pack
from ptme_gym.harness import jobs, results
from ptme_gym.harness.crew import Crew, Job
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.reuse import UNCHECKED
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import describe_agent, is_finished, still_to_make
from ptme_gym.harness.set_up import registered_ids, with_set_up
from ptme_gym.harness.study_file import Origin, StudyFile
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import coarse_grid_notice
from ptme_gym.scores.scale import sample_cost
from ptme_gym.scores.testing import TIMING_CALLS

#: The agents on each problem, by its name. Tuning gives them other settings on each.
LineUp = Mapping[str, Sequence[Contender]]
Say = Callable[[str], None]
Progress = Callable[[int, int], None]


@dataclass
class _Planned:
    plan: Plan
    folder: Path
    count: int = 0
    active: bool = False


class Study:
    """Making one checks its problems, and writes nothing."""

    def __init__(
        self, folder: Path, problems: Sequence[Problem], options: RunOptions, origin: Origin
    ) -> None:
        self.folder = folder
        self.origin = origin
        results.require_no_other_results(folder, results.STUDY)
        # The workers and the executor share out runs, not evaluations.
        each = replace(options, workers=1, executor=None, sender=this_process())
        stored = results.stored_problems(folder)
        ids = registered_ids()
        self.problems = {problem.name: with_set_up(problem, ids) for problem in problems}
        self.options: dict[str, RunOptions] = {}
        for env, problem in self.problems.items():
            require_function(problem)
            pack(problem, env)
            own = each.for_problem(problem, stored.get(env, {}).get("settings"))
            self.options[env] = replace(own, salt=salt_of(problem.fitness_function))

    def check(self, line_up: LineUp, *, are_final: bool = True) -> StudyFile:
        """Refuse agents that cannot run, or cannot join the folder. Tuning may yet change them."""
        file = StudyFile(self.folder, self.origin)
        for env, problem in self.problems.items():
            file.add_problem(problem, self.options[env])
        for env, problem in self.problems.items():
            for contender in line_up[env]:
                pack(contender, f"The agent {contender.name}")
                agent = Plan(problem, contender, 0, self.options[env]).new_agent()
                if agent._is_safe and not problem.fitness_bounds:
                    raise UsageError(
                        f"{contender.name} is safe, but a study would run random solutions on "
                        f"{env} to scale its scores. Give the problem fitness_bounds, or use train."
                    )
                is_final = are_final or not contender.tuning
                file.add_agent(env, contender, describe_agent(agent) if is_final else None)
        return file

    def run(
        self, line_up: LineUp, seeds: Sequence[int], crew: Crew, say: Say | None, progress: Progress
    ) -> None:
        """Finish the runs that are not finished. Hold the folder's lock.

        Without ``say`` the fitness is not timed either.
        """
        self._file, self._crew = self.check(line_up), crew
        files.remove_partial_files(self.folder)
        planned = [
            _Planned(
                Plan(problem, contender, seed, self.options[env]),
                results.run_folder(self.folder, env, contender.name, seed),
            )
            for seed in seeds
            for env, problem in self.problems.items()
            for contender in line_up[env]
        ]
        to_do = [run for run in planned if not is_finished(run.folder, run.plan.options.budget)]
        # One plan for each problem that is tested. The others are never called outside the budget.
        plans = (
            run.plan for run in to_do if run.plan.options.testing.cost(run.plan.options.budget)
        )
        samples = list({plan.problem.name: plan for plan in plans}.values())
        if say:
            self._announce(say, len(planned), to_do, samples)
        crew.drive(map(self._fix_scale, samples))
        self._file.write()
        budgets = sum(run.plan.options.budget for run in to_do)
        crew.drive(map(self._finish, to_do), lambda: progress(sum(map(_count, to_do)), budgets))

    def _announce(self, say: Say, n_runs: int, to_do: list[_Planned], samples: list[Plan]) -> None:
        if finished := n_runs - len(to_do):
            say(f"{finished} of {n_runs} runs are finished already, and are reused.")
        if begun := sum((run.folder / results.AGENT).exists() for run in to_do):
            say(f"{begun} runs go on from their checkpoints.")
        if self._file.unchecked and not self.origin.accepts_fitness:
            say(f"{UNCHECKED} {self.folder.name} are taken to be of this fitness and these agents.")
        for plan in samples:
            if notice := coarse_grid_notice(plan.options.cells, len(plan.problem.task_bounds.free)):
                say(f"{plan.problem.name}: {notice}")
        counts, budgets = self._set_up_counts(samples), 0
        for run in to_do:
            in_budget, in_tests = still_to_make(run.folder, run.plan.options)
            counts[run.plan.problem.name] += in_budget + in_tests
            budgets += in_budget
        total = counts.total()
        if to_do:
            say(
                f"{len(to_do)} runs to do, with up to {total:,} evaluations: {budgets:,} in "
                f"their budgets, and {total - budgets:,} to test, scale and time them."
                + " A lower n_test_tasks (--test-tasks) saves most of those."
                * (total > 2 * budgets)
            )
        seconds: dict[str, float] = {}
        self._crew.drive(self._time(plan, seconds) for plan in samples)
        if seconds:
            in_all = sum(counts[name] * each for name, each in seconds.items())
            say(self._estimate(in_all, len(to_do)))

    def _time(self, plan: Plan, seconds: dict[str, float]) -> Job:
        future = yield from self._crew.call(jobs.time_fitness, plan)
        if isinstance(future.exception(), UsageError):
            future.result()
        seconds[plan.problem.name] = 0.0 if future.exception() else future.result()

    def _set_up_counts(self, samples: list[Plan]) -> Counter[str]:
        """How often each problem's fitness will be called to time and scale it, at most."""
        counts: Counter[str] = Counter()
        for plan in samples:
            problem = plan.problem
            counts[problem.name] += sum(jobs.BATCH_TIMINGS) if problem.vectorized else TIMING_CALLS
            if "sampled_bounds" not in self._file.entries[problem.name]:
                counts[problem.name] += sample_cost(problem, plan.options.testing.sample_size)
        return counts

    def _estimate(self, seconds: float, n_runs: int) -> str:
        time = f"{duration(seconds)} of one core"
        if not self._crew.is_remote and (workers := self._crew.size) > 1:
            time += f", or {duration(seconds / min(workers, n_runs))} on {workers} workers"
        return (
            f"Timed on random solutions, the fitness alone will take about {time}; the agents' "
            "own time comes on top."
        )

    def _fix_scale(self, plan: Plan) -> Job:
        """Give all runs, now and later, the same scale of scores, even if the fitness is noisy."""
        entry = self._file.entries[plan.problem.name]
        if plan.problem.fitness_bounds is None and "sampled_bounds" not in entry:
            future = yield from self._crew.call(jobs.sample_bounds, plan)
            # If this fails, so will the runs, and they report why.
            scale = None if future.exception() else future.result()
            if isinstance(scale, tuple):
                entry["sampled_bounds"] = list(scale)

    def _finish(self, run: _Planned) -> Job:
        notes = self._file.notes(run.plan.problem.name, run.plan.contender.name)
        scale = notes["sampled_bounds"]
        plan = replace(run.plan, sampled_bounds=scale and tuple(scale), notes=notes)
        is_remote, error = self._crew.is_remote, ""
        run.active = True
        (run.folder / results.RESULT).unlink(missing_ok=True)  # that of a smaller budget
        while not error and not (run.folder / results.RESULT).exists():
            function = jobs.run_remotely if is_remote else jobs.run_here
            place = jobs.read_files(run.folder) if is_remote else run.folder.resolve()
            future = yield from self._crew.call(function, plan, place)
            if crash := future.exception():
                error = jobs.error_text(crash)
            else:
                report: jobs.Report = future.result()
                run.count, error = report.spent, report.error
                _store(run.folder, report.files)
                self._file.note_state(plan, report.state)
        run.active, run.count = False, plan.options.budget
        if error:
            failure = {"error": without_folders(error)}
            files.write_json(run.folder / results.FAILURE, "failure", failure)
        else:
            (run.folder / results.FAILURE).unlink(missing_ok=True)


def _store(folder: Path, changed: Mapping[str, bytes]) -> None:
    """Write a remote run's files in the order that a local run does, so a kill does no harm."""
    order = {results.RUN: -1, results.AGENT: 1, results.RESULT: 2}
    if changed:
        with exclusive(folder / ".lock", folder):
            for name in sorted(changed, key=lambda name: order.get(name, 0)):
                files.write_bytes(folder / Path(name).name, changed[name])


def _count(run: _Planned) -> int:
    if run.active:
        with suppress(OSError, ValueError):
            run.count = int((run.folder / jobs.PROGRESS).read_text())
    return run.count
