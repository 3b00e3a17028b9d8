"""``compare``: several agents and seeds on some problems."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from loky import cpu_count

from ptme_gym.api.common import output_folder, reused_path, run_options, still_reached
from ptme_gym.api.reports import write_outputs
from ptme_gym.core import console
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.locks import exclusive
from ptme_gym.harness import defaults, lookup, results
from ptme_gym.harness.crew import Crew
from ptme_gym.harness.loading import TUNING, read_results
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.search_spaces import space_of
from ptme_gym.harness.study import Study
from ptme_gym.harness.study_file import Origin
from ptme_gym.harness.study_reuse import reusing, study_of
from ptme_gym.harness.tuning import FIRST_SEED, FOLDER, Tuner
from ptme_gym.learning.agent import MAX_SEED
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.problem.problem import Problem


def compare(
    envs: EnvLike | Sequence[EnvLike] | Mapping[str, EnvLike],
    agents: Any = defaults.COMPARED_AGENTS,
    *,
    seeds: int | Iterable[int] = defaults.SEEDS,
    budget: int = defaults.BUDGET,
    tune: int | None = None,
    out: PathLike | None = None,
    reuse: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    n_test_tasks: int | None = None,
    n_policy_tests: int | None = None,
    cells: str = "grid",
    timeout: float | None = None,
    on_error: str = "raise",
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS,
    quiet: bool = False,
) -> results.Results:
    """Run agents over several seeds, write their tables and ``report.html``, return the results.

    The same call again skips finished runs and resumes the others. With a larger budget and the
    same ``out``, all go on. A run that fails is in ``Results.failures``, and stops no other.

    Args:
        envs: One or more problems, environments, ids, or sets of ids such as "published", or a
            dict of them by the names to report. An id may have arguments: "PTMEJump-v0:instance=2".
        agents: A list of what ``make_agent`` takes, or a dict of them by the names to report.
            Settings go with an agent as ``(agent, {...})`` or as text, ``"ptme:n_cells=50"``.
        seeds: How many, counting from 0, or which.
        budget: Evaluations for each run.
        tune: First tune each agent on each problem with so many trials, as ``tune`` does.
        out: The study's folder. By default one under ``runs``.
        reuse: After an edit, a study's folder. A new ``out`` begins with its runs, but for those
            of agents that have changed. With the same ``out``, an edited fitness goes on; and if
            it names ``PROBLEM/AGENT`` in there, that edited agent does too.
        workers: How many local processes share the runs. By default one for each core.
        executor: A ``concurrent.futures`` executor or Dask client that takes the runs instead.
        n_test_tasks: By default the problem's. With 0 there are no tests and no scores.
        n_policy_tests: How often each run tests its policy. By default, as the problem says.
        cells: "grid" or "cvt", for the MR-QD-Score.
        timeout: The seconds after which an evaluation fails.
        on_error: "raise" ends a run at a failed evaluation; "skip" counts it as failed and goes on.
        checkpoint_seconds: How often an unfinished run is saved.
        quiet: Print nothing.

    Returns:
        The finished runs, one for each problem, agent and seed, and the failures.

    Raises:
        UsageError: A problem, agent or option cannot be used, or ``out`` holds a study with other
            settings or of an edited fitness or agent. Nothing has been evaluated then.

    Example:
        >>> results = compare("PTMEArm-v0", ["random"], seeds=1, budget=50, workers=1, quiet=True)
        >>> [(run.agent, run.budget) for run in results]
        [('random', 50)]
    """
    options, home = run_options(locals(), cpu_count()), Path.cwd()
    reused = reused_path(reuse, home)
    source = None if reuse is None else study_of(Path(reuse))
    out = source if out is None else out
    known = {
        name
        for one in (out, source)
        if one is not None
        for name in results.stored_problems(home / one)
    }
    with lookup.files_from_here():
        problems, contenders = lookup.find_problems(envs, known), lookup.find_contenders(agents)
    budget, chosen, crew = check_int("budget", budget), seed_list(seeds), Crew(options)
    folder = output_folder(out, *(problem.name for problem in problems), str(budget))

    def checked(place: Path, origin: Origin) -> tuple[Study, list[Contender], Tuner | None]:
        study, marked, tuning = Study(place, problems, options, origin), contenders, None
        if tune is not None:
            marked, tuning = _tuning(study, problems, contenders, chosen, tune, options)
        study.check(dict.fromkeys(study.problems, marked), are_final=tuning is None)
        return study, marked, tuning

    study, contenders, tuning = reusing(reused, home / folder, checked)
    line_up = dict.fromkeys(study.problems, contenders)
    say = partial(console.say, quiet=quiet)
    with exclusive(study.folder / ".lock", folder):
        with console.progress_bar(quiet) as progress, crew.at_work():
            if tune is not None and (untuned := [a.name for a in contenders if not a.tuning]):
                say(f"Not tuned, for want of a search_space: {', '.join(untuned)}.")
            best = tuning.run(crew, say, progress) if tuning else {}
            for env in line_up:
                line_up[env] = [
                    replace(one, settings=best.get((env, one.name), one.settings))
                    for one in contenders
                ]
            study.run(line_up, chosen, crew, say, progress)
        found = read_results(still_reached(folder, home))
        write_outputs(found, quiet)
    return found


def seed_list(seeds: int | Iterable[int], first: int = 0) -> list[int]:
    """The argument ``seeds`` as a list."""
    if not isinstance(seeds, Iterable):
        return list(range(first, first + check_int("seeds", seeds, 1, 10_000)))
    if not (chosen := list(dict.fromkeys(check_int("A seed", s, 0, MAX_SEED) for s in seeds))):
        raise UsageError("seeds is empty: give a number of seeds, or a list of them.")
    return chosen


def _tuning(
    study: Study,
    problems: list[Problem],
    contenders: list[Contender],
    seeds: list[int],
    n_trials: int,
    options: RunOptions,
) -> tuple[list[Contender], Tuner | None]:
    """The agents, marked with how they are tuned, and the tuning of those that can be."""
    n_trials, own_seeds = check_int("tune", n_trials), seed_list(defaults.TUNING_SEEDS, FIRST_SEED)
    for seed in set(seeds) & set(own_seeds):
        raise UsageError(f"Tuning uses the seed {seed}, so the study cannot: choose another.")
    # A study whose budget is raised keeps the settings that its runs began with.
    tuned = (
        one
        for entry in results.stored_problems(study.folder).values()
        for one in entry.get(TUNING, {}).values()
    )
    budget = next((one["budget"] for one in tuned if one), options.budget)
    how = {"trials": n_trials, "seeds": len(own_seeds), "budget": budget}
    spaces = {one.name: space_of(one) for one in contenders}
    contenders = [replace(one, tuning=how) if spaces[one.name] else one for one in contenders]
    if not (agents := [(one, spaces[one.name]) for one in contenders if one.tuning]):
        return contenders, None
    options = replace(options, budget=budget)
    return contenders, Tuner(
        study.folder / FOLDER, problems, agents, n_trials, own_seeds, options, study.origin
    )
