"""``train``: one agent on one problem, for its policy's sake."""

from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from ptme_gym.api.common import optional, output_folder, reused_path, run_options, still_reached
from ptme_gym.core import console
from ptme_gym.core.checks import check_int
from ptme_gym.core.files import PathLike
from ptme_gym.harness import defaults, lookup, results, training
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import read_run
from ptme_gym.learning.agent import MAX_SEED, Agent
from ptme_gym.problem.foreign import EnvLike


def train(
    env: EnvLike,
    agent: Any = None,
    *,
    budget: int = defaults.BUDGET,
    seed: int = 0,
    out: PathLike | None = None,
    reuse: PathLike | None = None,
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
        reuse: A run's folder, or an agent file, whose evaluations still hold although the fitness,
            the limits or the bounds have changed. The run begins with those that lie within the
            bounds, and they count in its budget. It may be the run's own folder, whose
            final tests are then made again if the fitness was edited.
        workers: How many local processes share the evaluations.
        executor: A ``concurrent.futures`` executor or Dask client that takes them instead.
        n_test_tasks: How many tasks the policy is tested on; 0 for no tests. By default so many
            that all tests take about half the budget, or 10,000 for a vectorised fitness. With
            limits, up to 32 hard tasks follow, as in ``verify``.
        n_policy_tests: How often the policy is tested. By default 3 times at most.
        budget, timeout, on_error, checkpoint_seconds, quiet: As for ``compare``.

    Returns:
        The agent, with all of the run's evaluations.

    Raises:
        FitnessError: An evaluation failed, and ``on_error`` is "raise". The folder keeps the rest.
        UsageError: A problem, agent or option cannot be used, or ``out`` holds another run,
            such as one of a fitness that has been edited since.

    Example:
        >>> agent = train("PTMEArm-v0", "ptme", budget=50, out="arm", quiet=True)
        >>> len(load_agent("arm/agent.ptme").evaluations)
        50
    """
    options = run_options(locals(), 1)
    from ptme_gym.report.answers import answers
    from ptme_gym.report.training import write_training_report

    home, say = Path.cwd(), partial(console.say, quiet=quiet)
    with lookup.files_from_here():
        problem = lookup.find_problem(env)
        seed, budget = check_int("seed", seed, 0, MAX_SEED), check_int("budget", budget)

        def folder_of(name: str) -> Path:
            return output_folder(out, problem.name, name, str(budget), f"seed-{seed}")

        if agent is None:
            earlier = defaults.EARLIER_TRAINED_AGENT
            begun = read_run(home / folder_of(earlier)).get("settings", {})
            agent = earlier if begun.get("agent") == earlier else defaults.TRAINED_AGENT
        contender = lookup.find_contender(agent)
    folder = folder_of(contender.name)
    plan = Plan(problem, contender, seed, options)
    trained = training.train(plan, home / folder, say, reused_path(reuse, home))
    folder = still_reached(folder, home)
    written = [folder / results.AGENT, folder / results.EXPORT]
    with optional(folder / results.REPORT, "the same command again"):
        written.append(write_training_report(trained, folder))
    files = f"Wrote {', '.join(map(str, written))}"
    say("\n".join([training.summary(problem, folder), *answers(trained, folder), files]))
    return trained
