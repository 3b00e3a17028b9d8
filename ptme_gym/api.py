"""``compare`` and ``train``: what the commands of those names do, from Python."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike, exclusive, read_arrays
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import defaults, lookup, results
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan, execute
from ptme_gym.harness.study import Study
from ptme_gym.learning.agent import MAX_SEED, Agent
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.report import terminal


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
        envs: One or more problems, environments or ids.
        agents: A list of what ``make_agent`` takes, or a dict of them by the names to report.
            Settings go with an agent as ``(agent, {...})`` or as text, ``"ptme:n_cells=50"``.
        seeds: How many, counting from 0, or which.
        budget: Evaluations for each run.
        out: The study's folder. By default one under ``runs``.
        workers: How many local processes share the runs. By default one for each core.
        executor: A ``concurrent.futures`` executor that takes the runs instead.
        n_test_tasks: By default the problem's, and so for ``n_policy_tests``.
        cells: "grid" or "cvt", for the MR-QD-Score.
        timeout: As for ``Agent``, and so is ``on_error``.
        checkpoint_seconds: How often an unfinished run is saved.
        quiet: Print nothing.
    """
    return run_study(envs, agents, seeds, out, _options(locals()))


def run_study(
    envs: Any, agents: Any, seeds: int | Iterable[int], out: PathLike | None, options: RunOptions
) -> results.Results:
    """``compare``, given its options as one object."""
    problems = [
        lookup.find_problem(e) for e in (envs if isinstance(envs, list | tuple) else [envs])
    ]
    names = [problem.name for problem in problems]
    lookup.require_distinct("problem", names, "Give each its own Problem(..., name=...).")
    contenders, seeds = lookup.find_contenders(agents), _seed_list(seeds)
    folder = _folder(out, *names, str(check_int("budget", options.budget)))
    study = Study(folder, problems, contenders, seeds, options)
    with exclusive(folder / ".lock", folder):
        with terminal.progress_bar(options.quiet) as progress:
            study.run(partial(terminal.say, quiet=options.quiet), progress)
        return write_outputs(folder, options.quiet)


def write_outputs(folder: Path, quiet: bool = False) -> results.Results:
    """Write the table and the report of a study from its runs."""
    from ptme_gym.report.page import write_report

    found = results.read_results(folder)
    results.write_table(found)
    write_report(found)
    if not quiet:
        terminal.print_summary(found)
    return found


def train(
    env: EnvLike,
    agent: Any = defaults.TRAINED_AGENT,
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
    """Run one agent in a folder, write ``agent.ptme`` and ``policy.zip``, and return the agent.

    The same call again resumes. The arguments are those of ``compare``, except that ``workers`` and
    ``executor`` share this one run's evaluations.
    """
    return run_training(env, agent, seed, out, _options(locals()))


def run_training(
    env: EnvLike, agent: Any, seed: int, out: PathLike | None, options: RunOptions
) -> Agent:
    """``train``, given its options as one object."""
    problem, contender = lookup.find_problem(env), lookup.find_contender(agent)
    if options.n_policy_tests is None:  # the policy is the point, and a test costs a distillation
        n_tests = min(problem.n_policy_tests, defaults.TRAINING_POLICY_TESTS)
        options = replace(options, n_policy_tests=n_tests)
    options, quiet = options.for_problem(problem), options.quiet
    seed = check_int("seed", seed, 0, MAX_SEED)
    folder = _folder(out, problem.name, contender.name, str(options.budget), f"seed-{seed}")
    if not problem.vectorized:
        terminal.say(
            f"Besides the budget, testing the policy takes {options.n_test_evaluations:,} "
            "evaluations. For a slow fitness, lower --test-tasks and --policy-tests.",
            quiet=quiet,
        )
    with terminal.progress_bar(quiet) as bar:
        trained = execute(
            Plan(problem, contender, seed, options),
            folder,
            progress=lambda done: bar(done, options.budget),
            export=True,
        )
    run = results.Run(**read_arrays(folder / results.RESULT, "result")["run"])
    failed = f" ({run.n_failed:,} failed)" if run.n_failed else ""
    terminal.say(
        f"{run.agent} on {run.env}, {run.budget:,} evaluations{failed}: inference score "
        f"{run.inference_score:.4f}, MR-QD-Score {run.mr_qd_score:.4f}, mean fitness "
        f"{run.mean_fitness:.6g}\nWrote {folder / results.AGENT} and {folder / results.EXPORT}",
        quiet=quiet,
    )
    return trained


def _options(arguments: dict[str, Any]) -> RunOptions:
    """The options among a public function's arguments."""
    names = {field.name for field in fields(RunOptions)}
    return RunOptions(**{name: value for name, value in arguments.items() if name in names})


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
