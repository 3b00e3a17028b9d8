"""One run for its policy's sake: say what it will cost or reuse, and export it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ptme_gym.core import console
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import read_arrays
from ptme_gym.evaluation.noise import salt_of
from ptme_gym.evaluation.shipment import this_process
from ptme_gym.harness import results
from ptme_gym.harness.fingerprint import (
    AGENT,
    FITNESS,
    Watch,
    can_tell,
    fingerprint,
    is_edited,
)
from ptme_gym.harness.reference import takes_reference, warn_if_worse_than_start
from ptme_gym.harness.registry import load_agent
from ptme_gym.harness.reuse import (
    UNCHECKED,
    agent_file_of,
    edited,
    set_aside,
    share_evaluations,
    take_over,
)
from ptme_gym.harness.run import OpenRun, Plan, opened
from ptme_gym.harness.run_folder import amend_run, has_evaluations, has_other_settings, read_run
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.problem import Problem


def train(plan: Plan, folder: Path, say: Callable[[str], None], reuse: Path | None = None) -> Agent:
    """Start, resume or continue the run in ``folder``, and return its agent."""
    problem, in_study = plan.problem, _is_in_study(folder)
    source = reuse and agent_file_of(reuse)
    is_own = bool(source and source.resolve() == (folder / results.AGENT).resolve())
    stored = read_run(folder) if has_evaluations(folder) else {}
    names = {FITNESS: f"The fitness of {problem.name}", AGENT: f"The agent {plan.contender.name}"}
    for key, thing in plan.definitions.items():
        if not is_own and is_edited(thing, stored.get(key)):
            raise edited(names[key], folder)
    settled = _settled(plan, stored)
    agent = settled.new_agent()
    begins_anew = is_own and not in_study and has_other_settings(folder, agent, settled.options)
    if begins_anew:
        settled, stored = _settled(plan, {}), {}
        agent = settled.new_agent()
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
    with opened(settled, folder, agent, may_grow=not in_study) as run:
        if source and not stored:
            agent._write(folder / results.AGENT)
        watch = _Fingerprinter(plan, folder, {} if is_own else stored)
        try:
            _finish(run, say, watch.note_once)
        finally:
            watch.note()
    warn_if_worse_than_start(read_arrays(folder / results.RESULT, "result"))
    return agent


def _is_in_study(folder: Path) -> bool:
    return (folder.parent.parent.parent / results.STUDY).exists() and "seed-" in folder.name


def _settled(plan: Plan, stored: dict[str, Any]) -> Plan:
    """The plan with its tests and its noise, to go on from what ``run.json`` holds."""
    options, salt = plan.options, salt_of(plan.problem.fitness_function)
    if salt == stored.get("salt"):  # a restarted program would replay the run's first noise
        options = replace(options, salt=salt, sender=this_process())
    options = options.for_problem(plan.problem, stored.get("settings"), reference=True)
    return replace(plan, options=options)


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


def _finish(run: OpenRun, say: Callable[[str], None], on_progress: Callable[[], None]) -> None:
    options, folder = run.plan.options, run.folder
    if run.is_finished:
        say(f"{folder} holds this run already, finished. It is reused: nothing is evaluated.")
        if not (folder / results.EXPORT).exists():
            run.agent.export_sb3(folder / results.EXPORT)
        return
    _announce(run, say)
    if "salt" not in read_run(folder):
        amend_run(folder, salt=salt_of(run.plan.problem.fitness_function))
    with console.progress_bar(options.quiet) as bar:

        def progress(count: int) -> None:
            bar(count, options.budget)
            on_progress()

        monitor = run.learn(announces=not options.quiet, progress=progress)
    run.agent.export_sb3(folder / results.EXPORT)
    run.finish(monitor)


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
