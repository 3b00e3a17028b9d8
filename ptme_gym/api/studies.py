"""``compare``: several agents and seeds on some problems."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from loky import cpu_count

from ptme_gym.api.common import optional, output_folder, reused_path, run_options, still_reached
from ptme_gym.core import console
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.locks import exclusive
from ptme_gym.harness import defaults, lookup, results
from ptme_gym.harness.study import Study
from ptme_gym.learning.agent import MAX_SEED
from ptme_gym.problem.foreign import EnvLike


def compare(
    envs: EnvLike | list[EnvLike] | tuple[EnvLike, ...],
    agents: Any = defaults.COMPARED_AGENTS,
    *,
    seeds: int | Iterable[int] = defaults.SEEDS,
    budget: int = defaults.BUDGET,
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
    """Run agents over several seeds, write ``results.csv`` and ``report.html``, return the results.

    The same call again skips finished runs and resumes the others. A run that fails is listed in
    ``Results.failures`` and does not stop the rest.

    Args:
        envs: One or more problems, environments, ids, or sets of ids such as "published".
        agents: A list of what ``make_agent`` takes, or a dict of them by the names to report.
            Settings go with an agent as ``(agent, {...})`` or as text, ``"ptme:n_cells=50"``.
        seeds: How many, counting from 0, or which.
        budget: Evaluations for each run.
        out: The study's folder. By default one under ``runs``.
        reuse: The study's folder again, to go on although a fitness or an agent has been edited.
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
            settings. Nothing has been evaluated then.

    Example:
        >>> results = compare("PTMEArm-v0", ["random"], seeds=1, budget=50, workers=1, quiet=True)
        >>> [(run.agent, run.budget) for run in results]
        [('random', 50)]
    """
    options, home = run_options(locals(), cpu_count()), Path.cwd()
    with lookup.files_from_here():
        problems, contenders = lookup.find_problems(envs), lookup.find_contenders(agents)
    budget = check_int("budget", budget)
    folder = output_folder(out, *(problem.name for problem in problems), str(budget))
    reused = reused_path(reuse, home)
    study = Study(home / folder, problems, contenders, _seed_list(seeds), options, reused)
    with exclusive(study.folder / ".lock", folder):
        with console.progress_bar(quiet) as progress:
            study.run(partial(console.say, quiet=quiet), progress)
        return write_outputs(still_reached(folder, home), quiet)


def write_outputs(folder: Path, quiet: bool = False) -> results.Results:
    """Write the table and the report of a study from its runs. Neither can cost the other."""
    from ptme_gym.report import terminal
    from ptme_gym.report.page import write_report

    found, written = results.read_results(folder), []
    for name, write in ((results.TABLE, results.write_table), (results.REPORT, write_report)):
        with optional(folder / name, f"`ptme report {folder}`"):
            write(found)
            written.append(folder / name)
    if not quiet:
        terminal.print_summary(found, written)
    return found


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_int("seeds", seeds, 1, 10_000)))
    if not (chosen := list(dict.fromkeys(check_int("A seed", s, 0, MAX_SEED) for s in seeds))):
        raise UsageError("seeds is empty: give a number of seeds, or a list of them.")
    return chosen
