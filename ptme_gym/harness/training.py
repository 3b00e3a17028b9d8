"""One run for its policy's sake: say what it will cost or reuse, and export it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ptme_gym.core import console
from ptme_gym.core.files import read_arrays
from ptme_gym.evaluation.noise import salt_of
from ptme_gym.evaluation.shipment import this_process
from ptme_gym.harness import defaults, results
from ptme_gym.harness.fingerprint import changed_parts, fingerprint, warn_if_changed
from ptme_gym.harness.reference import takes_reference, warn_if_worse_than_start
from ptme_gym.harness.run import OpenRun, Plan, opened
from ptme_gym.harness.run_folder import amend_run, read_run
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.monitor import Monitor
from ptme_gym.problem.problem import Problem


def train(plan: Plan, folder: Path, say: Callable[[str], None]) -> Agent:
    """Start, resume or continue the run in ``folder``, and return its agent."""
    problem, options, stored = plan.problem, plan.options, read_run(folder)
    if options.n_policy_tests is None:  # the policy is the point, and a test costs a distillation
        n_tests = min(problem.n_policy_tests, defaults.TRAINING_POLICY_TESTS)
        options = replace(options, n_policy_tests=n_tests)
    salt = salt_of(problem.fitness_function)
    if salt == stored.get("salt"):  # a restarted program would replay the run's first noise
        options = replace(options, salt=salt, sender=this_process())
    options = options.for_problem(problem, stored.get("settings"), reference=True)
    in_study = (folder.parent.parent.parent / results.STUDY).exists() and "seed-" in folder.name
    with opened(replace(plan, options=options), folder, may_grow=not in_study) as run:
        spent = len(run.agent.evaluations)
        if spent:
            warn_if_changed(stored.get("fingerprint"), problem, folder)
        if run.is_finished:
            say(f"{folder} holds this run already, finished. It is reused: nothing is evaluated.")
            if not (folder / results.EXPORT).exists():
                run.agent.export_sb3(folder / results.EXPORT)
        else:
            _announce(run, say)
            amend_run(folder, salt=stored.get("salt", salt))
            monitor = _learn(run, stored.get("fingerprint") if spent else None)
            run.agent.export_sb3(folder / results.EXPORT)
            run.finish(monitor)
    warn_if_worse_than_start(read_arrays(folder / results.RESULT, "result"))
    return run.agent


def summary(problem: Problem, folder: Path) -> str:
    """A finished run in one line. Without ``fitness_bounds``, only its own units say anything."""
    run = results.Run(**read_arrays(folder / results.RESULT, "result")["run"])
    failed = f" ({run.n_failed:,} failed)" if run.n_failed else ""
    scores = f"inference score {run.inference_score:.4f}, MR-QD-Score {run.mr_qd_score:.4f}"
    fitness = f"mean fitness {run.mean_fitness:.6g}"
    if math.isnan(run.inference_score):
        figures = "the policy was not tested"
    elif problem.fitness_bounds is None:
        figures = (
            f"{fitness} on the test tasks ({'lower' if problem.minimize else 'higher'} is better)"
        )
    else:
        figures = f"{scores}, {fitness}"
    if run.feasible_share is not None and not math.isnan(run.feasible_share):
        figures += f", feasible share {run.feasible_share:.4g}"
        figures += " (a broken limit counts as the worst)" * (run.feasible_share < 1)
    steps = "" if run.n_steps is None else f" of {run.n_steps:,} environment steps in all"
    return f"{run.agent} on {run.env}, {run.budget:,} evaluations{steps}{failed}: {figures}"


def _announce(run: OpenRun, say: Callable[[str], None]) -> None:
    options, folder, spent = run.plan.options, run.folder, len(run.agent.evaluations)
    needs_scale = run.agent._trace.scale is None
    before = min(spent, options.budget - 1)  # the final test is made in any case
    testing = replace(options.testing, reference=takes_reference(run.agent, options.testing))
    if notice := testing.notice(run.plan.problem, options.budget, before, needs_scale=needs_scale):
        say(notice)
    if spent:
        say(f"Reusing the {spent:,} evaluations in {folder}, and going on to {options.budget:,}.")


def _learn(run: OpenRun, stored: dict[str, str] | None) -> Monitor:
    """Learn, and keep the fingerprint of the fitness that the run began with."""
    problem, options, folder = run.plan.problem, run.plan.options, run.folder
    before = fingerprint(problem)
    kept = before if stored is None else stored
    amend_run(folder, fingerprint=kept)
    try:
        with console.progress_bar(options.quiet) as bar:
            return run.learn(announces=not options.quiet, progress=lambda n: bar(n, options.budget))
    finally:  # what changes as the fitness runs, such as a counter, is not part of its definition
        state = changed_parts(before, fingerprint(problem))
        amend_run(folder, fingerprint={k: v for k, v in kept.items() if k not in state})
