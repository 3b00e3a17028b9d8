"""``compare`` and ``train``: what the commands of those names do, from Python."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from ptme_gym.core.agent import MAX_SEED, Agent
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.evaluator import EvaluationOptions
from ptme_gym.core.files import PathLike, exclusive, read_arrays
from ptme_gym.core.foreign import EnvLike
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import defaults, lookup, results
from ptme_gym.harness.run import Protocol, execute
from ptme_gym.harness.study import Study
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
    from loky import cpu_count

    problems = [
        lookup.find_problem(e) for e in (envs if isinstance(envs, list | tuple) else [envs])
    ]
    names = [problem.name for problem in problems]
    lookup.require_distinct("problem", names, "Give each its own Problem(..., name=...).")
    contenders, seeds = lookup.find_contenders(agents), _seed_list(seeds)
    workers = cpu_count() if workers is None else check_int("workers", workers, 1, 4_096)
    folder = _folder(out, *names, str(check_int("budget", budget)))
    protocol = Protocol(budget, n_test_tasks, n_policy_tests, cells, checkpoint_seconds)
    options = EvaluationOptions(timeout=timeout, on_error=on_error)
    study = Study(folder, problems, contenders, seeds, protocol, options)
    with exclusive(folder / ".lock", folder):
        with terminal.progress_bar(quiet) as progress:
            study.run(workers, executor, partial(terminal.say, quiet=quiet), progress)
        return write_outputs(folder, quiet)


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
    problem, contender = lookup.find_problem(env), lookup.find_contender(agent)
    if n_policy_tests is None:  # the policy is the point here, and each test costs a distillation
        n_policy_tests = min(problem.n_policy_tests, defaults.TRAINING_POLICY_TESTS)
    protocol = Protocol(budget, n_test_tasks, n_policy_tests, "grid", checkpoint_seconds)
    protocol = protocol.for_problem(problem)
    seed = check_int("seed", seed, 0, MAX_SEED)
    folder = _folder(out, problem.name, contender.name, str(protocol.budget), f"seed-{seed}")
    options = EvaluationOptions(workers, executor, timeout, on_error)
    if not problem.vectorized:
        terminal.say(
            f"Besides the budget, testing the policy takes {protocol.n_test_evaluations:,} "
            "evaluations. For a slow fitness, lower --test-tasks and --policy-tests.",
            quiet=quiet,
        )
    with terminal.progress_bar(quiet) as bar:
        trained = execute(
            problem,
            contender,
            seed,
            protocol,
            options,
            folder,
            progress=lambda done: bar(done, protocol.budget),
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
