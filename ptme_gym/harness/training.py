"""One run for its policy's sake: say what it will cost or reuse, and export it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ptme_gym.core import console
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import read_arrays, write_arrays
from ptme_gym.evaluation.noise import salt_of
from ptme_gym.evaluation.shipment import this_process
from ptme_gym.evaluation.workers import stops_handled
from ptme_gym.harness import results
from ptme_gym.harness.fingerprint import (
    AGENT,
    FITNESS,
    Watch,
    can_tell,
    fingerprint,
    is_edited,
)
from ptme_gym.harness.hard_tasks import candidates, candidates_among
from ptme_gym.harness.keeping import KeepingEvaluator
from ptme_gym.harness.reference import takes_reference, warn_if_worse_than_start
from ptme_gym.harness.registry import load_agent
from ptme_gym.harness.reuse import (
    UNCHECKED,
    agent_file_of,
    edited,
    forget_tests,
    set_aside,
    share_evaluations,
    take_over,
)
from ptme_gym.harness.run import OpenRun, Plan, opened
from ptme_gym.harness.run_folder import amend_run, has_evaluations, has_other_settings, read_run
from ptme_gym.harness.run_result import feasible_mean, result_of
from ptme_gym.harness.verification import counted, store_verification
from ptme_gym.harness.verifier import Verifier
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.scale import SAMPLE_SIZE
from ptme_gym.scores.testing import Testing

# The last test is followed by as many hard tasks as it had, up to this number. With tolerances they
# are half as many, and each is also run at so many corners.
_MOST_HARD_TASKS, _CORNERS = 32, 2


def train(plan: Plan, folder: Path, say: Callable[[str], None], reuse: Path | None = None) -> Agent:
    """Start, resume or continue the run in ``folder``, and return its agent."""
    problem, in_study = plan.problem, _is_in_study(folder)
    source = reuse and agent_file_of(reuse)
    is_own = bool(source and source.resolve() == (folder / results.AGENT).resolve())
    stored = read_run(folder) if has_evaluations(folder) else {}
    names = {FITNESS: f"The fitness of {problem.name}", AGENT: f"The agent {plan.contender.name}"}
    edits = [key for key, thing in plan.definitions.items() if is_edited(thing, stored.get(key))]
    if edits and not is_own:
        raise edited(names[edits[0]], folder)
    settled, agent = _settled(plan, stored, in_study)
    begins_anew = is_own and not in_study and has_other_settings(folder, agent, settled.options)
    if begins_anew:
        stored = {}
        settled, agent = _settled(plan, stored, in_study)
    if source and not stored:
        take_over(agent, load_agent(source).evaluations, settled.options.budget)
    elif source and not is_own and not share_evaluations(source, folder / results.AGENT):
        raise UsageError(
            f"{folder} holds a run that did not begin with the evaluations in {reuse}. Choose "
            "another output folder, or leave out reuse to go on with that run."
        )
    if begins_anew:
        say(f"The run that {folder} held is kept in {set_aside(folder)}.")
    elif stored and not is_own and not can_tell(stored.get(FITNESS)):
        say(f"{UNCHECKED} {folder} are taken to be this fitness's.")
    evaluator, kept = KeepingEvaluator(problem, settled.options), folder / results.TEST_RUNS
    with opened(settled, folder, agent, evaluator, may_grow=not in_study) as run:
        if not stored:
            kept.unlink(missing_ok=True)
            if source:
                agent._write(folder / results.AGENT)
        elif is_own and (FITNESS in edits or not can_tell(stored.get(FITNESS))):
            forget_tests(agent, folder, settled.options.budget)
        watch = _Fingerprinter(plan, folder, {k: v for k, v in stored.items() if k not in edits})
        try:
            with evaluator.kept_in(kept, settled.options.checkpoint_seconds) as n_kept:
                _announce(run, say, reuse if reuse and not stored else folder, n_kept)
                _finish(run, watch.note_once)
        finally:
            watch.note()
    warn_if_worse_than_start(problem, read_arrays(folder / results.RESULT, "result"))
    return agent


def _is_in_study(folder: Path) -> bool:
    return (folder.parent.parent.parent / results.STUDY).exists() and "seed-" in folder.name


def _settled(plan: Plan, stored: dict[str, Any], in_study: bool) -> tuple[Plan, Agent]:
    """The plan with its tests and its noise, and its agent, to go on from what ``run.json`` holds.

    A run of a study gets the study's tests, like all the others there.
    """
    problem, settings = plan.problem, stored.get("settings", {})
    options, salt = plan.options, salt_of(plan.problem.fitness_function)
    if salt == stored.get("salt"):  # a restarted program would replay the run's first noise
        options = replace(options, salt=salt, sender=this_process())
    options = options.for_problem(problem, settings)
    agent = replace(plan, options=options).new_agent()
    if not in_study:
        wanted = options.budget, options.n_test_tasks, options.n_policy_tests
        testing = Testing.of_training(problem, *wanted, is_fragile=agent._is_safe)
        testing = replace(testing, sample_size=settings.get("sample_size", SAMPLE_SIZE))
        options = replace(options, testing=testing)
    return replace(plan, options=options), agent


class _Fingerprinter:
    """Keeps a run's fingerprints in ``run.json``, with the state that is seen as it runs."""

    def __init__(self, plan: Plan, folder: Path, earlier: dict[str, Any]) -> None:
        self._things = plan.definitions
        self._folder = folder
        self._watches = {key: Watch(thing) for key, thing in self._things.items()}
        self._kept = {key: fingerprint(one, earlier.get(key)) for key, one in self._things.items()}
        self._has_noted = False
        amend_run(folder, **self._kept)

    def note(self) -> None:
        """Store what the fitness and the agent's code have changed in themselves so far."""
        for key, thing in self._things.items():
            self._kept[key] = fingerprint(thing, self._kept[key], self._watches[key].state())
        self._has_noted = True
        amend_run(self._folder, **self._kept)

    def note_once(self) -> None:
        """Do so after the first evaluations too, since a run that is killed has no end."""
        if not self._has_noted:
            self.note()


def _finish(run: OpenRun, on_progress: Callable[[], None]) -> None:
    options, folder = run.plan.options, run.folder
    if run.is_finished:
        if not (folder / results.EXPORT).exists():
            run.agent.export_sb3(folder / results.EXPORT)
        return
    if "salt" not in read_run(folder):
        amend_run(folder, salt=salt_of(run.plan.problem.fitness_function))
    with console.progress_bar(options.quiet) as bar:

        def progress(count: int) -> None:
            bar(count, options.budget)
            on_progress()

        monitor = run.learn(announces=not options.quiet, progress=progress)
    with stops_handled():
        run.agent.export_sb3(folder / results.EXPORT)
        result = result_of(run.agent, monitor, run.evaluator, options)
        write_arrays(folder / results.RESULT, "result", result | {"verification": _verified(run)})


def _n_hard_tasks(run: OpenRun) -> int:
    problem, testing = run.plan.problem, run.plan.options.testing
    is_wanted = problem.output_spec.limits and takes_reference(run.agent, testing)
    if not (is_wanted and testing.n_tests) or problem.deals_tasks:
        return 0
    count = min(testing.n_tasks, _MOST_HARD_TASKS)
    return math.ceil(count / 2) if problem.tolerances else count


def _verified(run: OpenRun) -> dict[str, Any] | None:
    """The policy's runs on hard tasks. They are kept apart, since they would bias any mean."""
    problem, source = run.plan.problem, run.plan.problem.task_source
    if not (count := _n_hard_tasks(run)):
        return None
    if problem.has_test_tasks and source.tested is not None:
        groups = candidates_among(problem.task_bounds, source.tested, count)
    else:
        groups = candidates(problem, count)
    # The test has had its own tasks, though only with nominal parts.
    tested = source.for_tests(run.plan.options.testing.n_tasks)
    known = set() if problem.tolerances else {task.tobytes() for task in tested}
    corners, others = (rows[[task.tobytes() not in known for task in rows]] for rows in groups)
    if not len(corners) + len(others):
        return None
    verifier = Verifier(run.agent, _CORNERS)
    return store_verification(verifier.run(run.evaluator, verifier.hardest(corners, others, count)))


def summary(problem: Problem, folder: Path) -> str:
    """A finished run in one line. Without ``fitness_bounds``, only its own units say anything."""
    result = read_arrays(folder / results.RESULT, "result")
    run = results.Run(**result["run"])
    failed = f" ({run.n_failed:,} failed)" if run.n_failed else ""
    figures = "the policy was not tested"
    if not math.isnan(run.inference_score):
        mean, tasks = feasible_mean(result)
        better = "lower" if problem.minimize else "higher"
        figures = f"mean fitness {mean:.6g} on {tasks} ({better} is better)"
        if math.isnan(mean):
            figures = "no test task is feasible"
        elif run.feasible_share is not None:
            figures += f", feasible share {run.feasible_share:.4g}"
        if problem.fitness_bounds is not None:
            scores = f"inference score {run.inference_score:.4f}, MR-QD-Score {run.mr_qd_score:.4f}"
            figures = f"{scores}, {figures}"
    steps = "" if run.n_steps is None else f" of {run.n_steps:,} environment steps in all"
    return f"{run.agent} on {run.env}, {run.budget:,} evaluations{steps}{failed}: {figures}"


def _announce(run: OpenRun, say: Callable[[str], None], source: Path, n_kept: int) -> None:
    """Say what the run will cost, and what it has from ``source``: evaluations and test runs."""
    if run.is_finished:
        say(f"{run.folder} holds this run already, finished. It is reused: nothing is evaluated.")
        return
    options, trace, spent = run.plan.options, run.agent._trace, len(run.agent.evaluations)
    needs_scale = trace.scale is None
    before = min(trace.tested_up_to(spent), options.budget - 1)  # the final test is always made
    testing = replace(options.testing, reference=takes_reference(run.agent, options.testing))
    problem = run.plan.problem
    n_more = _n_hard_tasks(run) * (1 + _CORNERS * bool(problem.tolerances))
    notice = testing.notice(problem, options.budget, before, needs_scale=needs_scale, n_more=n_more)
    if notice:
        say(notice)
    if spent:
        tests = f" and {counted(n_kept, 'finished test run')}" * bool(n_kept)
        goal = f", and going on to {options.budget:,}" * (spent < options.budget)
        say(f"Reusing the {spent:,} evaluations{tests} in {source}{goal}.")
