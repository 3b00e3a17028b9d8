"""``compare`` and ``train``: what the commands of those names do, from Python."""

import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from loky import cpu_count

from ptme_gym.core import console
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.locks import exclusive
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import defaults, lookup, results, training
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import read_run
from ptme_gym.harness.study import Study
from ptme_gym.learning.agent import MAX_SEED, Agent
from ptme_gym.problem.foreign import EnvLike


def compare(
    envs: EnvLike | list[EnvLike] | tuple[EnvLike, ...],
    agents: Any = defaults.COMPARED_AGENTS,
    *,
    seeds: int | Iterable[int] = defaults.SEEDS,
    budget: int = defaults.BUDGET,
    out: PathLike | None = None,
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
    options, home = _options(locals(), cpu_count()), Path.cwd()
    with lookup.files_from_here():
        problems, contenders = lookup.find_problems(envs), lookup.find_contenders(agents)
    budget = check_int("budget", budget)
    folder = _folder(out, *(problem.name for problem in problems), str(budget))
    study = Study(home / folder, problems, contenders, _seed_list(seeds), options)
    with exclusive(study.folder / ".lock", folder):
        with console.progress_bar(quiet) as progress:
            study.run(partial(console.say, quiet=quiet), progress)
        return write_outputs(_still_reached(folder, home), quiet)


def write_outputs(folder: Path, quiet: bool = False) -> results.Results:
    """Write the table and the report of a study from its runs. Neither can cost the other."""
    from ptme_gym.report import terminal
    from ptme_gym.report.page import write_report

    found, written = results.read_results(folder), []
    for name, write in ((results.TABLE, results.write_table), (results.REPORT, write_report)):
        with _optional(folder / name, f"`ptme report {folder}`"):
            write(found)
            written.append(folder / name)
    if not quiet:
        terminal.print_summary(found, written)
    return found


def train(
    env: EnvLike,
    agent: Any = None,
    *,
    budget: int = defaults.BUDGET,
    seed: int = 0,
    out: PathLike | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    n_test_tasks: int | None = None,
    n_policy_tests: int | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS,
    quiet: bool = False,
) -> Agent:
    """Run one agent in a folder, and return it.

    It writes ``agent.ptme``, ``policy.zip`` and ``report.html``. The same call again resumes, and
    one with a larger budget and the same ``out`` continues the run.

    Args:
        env: A problem, an environment or an id.
        agent: One agent as for ``compare``. By default "auto", unless "ptes" began the folder.
        seed: Fixes the result.
        out: The run's folder. By default one under ``runs``.
        workers: How many local processes share the evaluations.
        executor: A ``concurrent.futures`` executor or Dask client that takes them instead.
        n_policy_tests: How often the policy is tested. By default 3 times at most.
        budget, n_test_tasks, timeout, on_error, checkpoint_seconds, quiet: As for ``compare``.

    Returns:
        The agent, with all of the run's evaluations.

    Raises:
        FitnessError: An evaluation failed, and ``on_error`` is "raise". The folder keeps the rest.
        UsageError: A problem, agent or option cannot be used, or ``out`` holds another run.

    Example:
        >>> agent = train("PTMEArm-v0", "ptme", budget=50, out="arm", quiet=True)
        >>> len(load_agent("arm/agent.ptme").evaluations)
        50
    """
    options = _options(locals(), 1)
    from ptme_gym.report.answers import answers
    from ptme_gym.report.training import write_training_report

    home, say = Path.cwd(), partial(console.say, quiet=quiet)
    with lookup.files_from_here():
        problem = lookup.find_problem(env)
        seed, budget = check_int("seed", seed, 0, MAX_SEED), check_int("budget", budget)

        def folder_of(name: str) -> Path:
            return _folder(out, problem.name, name, str(budget), f"seed-{seed}")

        if agent is None:
            earlier = defaults.EARLIER_TRAINED_AGENT
            begun = read_run(home / folder_of(earlier)).get("settings", {})
            agent = earlier if begun.get("agent") == earlier else defaults.TRAINED_AGENT
        contender = lookup.find_contender(agent)
    folder = folder_of(contender.name)
    trained = training.train(Plan(problem, contender, seed, options), home / folder, say)
    folder = _still_reached(folder, home)
    written = [folder / results.AGENT, folder / results.EXPORT]
    with _optional(folder / results.REPORT, "the same command again"):
        written.append(write_training_report(trained, folder))
    files = f"Wrote {', '.join(map(str, written))}"
    say("\n".join([training.summary(problem, folder), *answers(trained, folder), files]))
    return trained


@contextmanager
def _optional(path: Path, again: str) -> Iterator[None]:
    """Warn of a file that cannot be replaced, as when a spreadsheet has it open, and go on."""
    try:
        yield
    except (OSError, UsageError) as error:
        if isinstance(error, UsageError) and not path.is_dir():
            raise
        warnings.warn(
            f"{path} could not be written, and is missing or out of date ({error}). No run is "
            f"lost: close what has it open, and run {again}.",
            stacklevel=1,
        )


def _still_reached(folder: Path, home: Path) -> Path:
    """A folder as it was given, unless the working directory is no longer ``home``."""
    with suppress(OSError):
        if Path.cwd() == home:
            return folder
    return home / folder


def _options(arguments: dict[str, Any], default_workers: int) -> RunOptions:
    """The options among a public function's arguments."""
    given = {one.name: arguments[one.name] for one in fields(RunOptions) if one.name in arguments}
    if given["workers"] is None:
        given["workers"] = default_workers
    return RunOptions(**given)


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_int("seeds", seeds, 1, 10_000)))
    if not (chosen := list(dict.fromkeys(check_int("A seed", s, 0, MAX_SEED) for s in seeds))):
        raise UsageError("seeds is empty: give a number of seeds, or a list of them.")
    return chosen


def _folder(out: PathLike | None, *names: str) -> Path:
    if out is not None:
        return Path(out)
    return Path("runs") / folder_name("_".join(map(folder_name, names)))
