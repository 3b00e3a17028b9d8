"""``tune``: find good settings for one agent on one problem."""

import hashlib
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from loky import cpu_count

from ptme_gym.api.common import output_folder, reused_path, run_options
from ptme_gym.api.studies import seed_list
from ptme_gym.core import console
from ptme_gym.core.checks import check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.locks import exclusive
from ptme_gym.core.naming import plain
from ptme_gym.harness import defaults, lookup
from ptme_gym.harness.crew import Crew
from ptme_gym.harness.proposals import Proposer
from ptme_gym.harness.search_spaces import space_of
from ptme_gym.harness.study_file import Origin
from ptme_gym.harness.study_reuse import reusing, study_of
from ptme_gym.harness.tuning import FIRST_SEED, Tuner
from ptme_gym.problem.foreign import EnvLike


def tune(
    env: EnvLike,
    agent: Any,
    space: Mapping[str, Any] | None = None,
    *,
    trials: int = defaults.TRIALS,
    budget: int = defaults.BUDGET,
    seeds: int | Iterable[int] = defaults.TUNING_SEEDS,
    out: PathLike | None = None,
    reuse: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    n_test_tasks: int | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS,
    quiet: bool = False,
) -> dict[str, Any]:
    """Find an agent's best settings with Optuna, on seeds and tasks that its final test never uses.

    The first trial has the agent's defaults, as far as they lie in the space. The same call again
    resumes, and one with more trials goes on. It needs the extra ``tune``.

    Args:
        env: A problem, an environment or an id.
        agent: One agent as for ``compare``. Settings that go with it stay as they are.
        space: The bounds of each setting, written as a problem's are. A ``Choice`` may hold any
            objects. By default a built-in agent's own space, or your class's ``search_space``.
        trials: How many settings to try.
        budget: Evaluations for each run.
        seeds: How many runs a trial's score is the mean of, or their seeds.
        out: The folder of the trials, and of their table ``trials.csv``. By default under ``runs``.
        reuse, workers, executor, n_test_tasks, timeout, on_error, checkpoint_seconds, quiet: As for
            ``compare``.

    Returns:
        The best trial's settings, for ``make_agent``, ``train`` or ``compare``.

    Raises:
        UsageError: An argument cannot be used, ``out`` holds other trials, or every trial failed.

    Example:
        >>> options = {"trials": 2, "budget": 20, "seeds": 1, "workers": 1, "quiet": True}
        >>> list(tune("PTMEArm-v0", "ptme", {"regression_sigma": Log(0.03, 10)}, **options))
        ['regression_sigma']
    """
    options, home = run_options(locals(), cpu_count()), Path.cwd()
    with lookup.files_from_here():
        problem, contender = lookup.find_problem(env), lookup.find_contender(agent)
    trials, budget = check_int("trials", trials), check_int("budget", budget)
    space = space_of(contender) if space is None else space
    if not (described := Proposer(space).describe()):
        raise UsageError(
            f"{contender.name} has no settings to tune. Give their bounds, as in "
            "tune(env, agent, {'step': Log(0.01, 1)})."
        )
    digest = hashlib.sha256(repr((described, plain(contender.settings))).encode()).hexdigest()[:6]
    names = "tuning", problem.name, contender.name, str(budget), digest
    reused = reused_path(reuse, home)
    folder = home / output_folder(reused and study_of(reused) if out is None else out, *names)
    chosen, crew = seed_list(seeds, FIRST_SEED), Crew(options)

    def checked(place: Path, origin: Origin) -> Tuner:
        return Tuner(place, [problem], [(contender, space)], trials, chosen, options, origin)

    tuning = reusing(reused, folder, checked)
    with exclusive(folder / ".lock", folder), console.progress_bar(quiet) as bar, crew.at_work():
        best = tuning.run(crew, partial(console.say, quiet=quiet), bar)
    return best[problem.name, contender.name]
