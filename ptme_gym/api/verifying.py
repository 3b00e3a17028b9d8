"""``verify``: real runs of a policy, or of its table, where it is likeliest to fail."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ptme_gym.core.checks import MAX_TEST_TASKS, Array, check_int
from ptme_gym.core.console import say
from ptme_gym.core.errors import Terminated, UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.evaluation.calls import require_function
from ptme_gym.evaluation.workers import stops_handled
from ptme_gym.harness.hard_tasks import candidates, without_repeats
from ptme_gym.harness.keeping import KeepingEvaluator
from ptme_gym.harness.verification import Verification, counted
from ptme_gym.harness.verifier import Verifier
from ptme_gym.learning.agent import Agent
from ptme_gym.policy.table_file import read_table
from ptme_gym.problem.problem import Problem

# Enough for all corners of four task values, and as many tasks between them.
_TASKS = 32
# All corners of three tolerances.
_MOST_CORNERS = 8


def verify(
    agent: Agent,
    tasks: Any = None,
    table: PathLike | None = None,
    *,
    n_tasks: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> Verification:
    """Run a policy, or its lookup table, where it is likeliest to break a limit.

    With ``tolerances``, each task is also run with the parts at their ends. A run that fails is
    reported, and the others go on. The agent and its evaluations stay as they are.

    Args:
        agent: Its problem must have its fitness function.
        tasks: One task, or a table of them. By default the corners, the tasks that the agent's
            models doubt most or else an even spread, and any that ``test_tasks`` lists.
        table: A file from ``export_table``, to run as a controller would interpolate it.
        n_tasks: How many tasks to choose, beside your own. By default 32, or none with ``tasks``.
        workers: Local processes that share the runs. By default, the agent's own.
        executor: Makes the runs instead.
        timeout: The seconds after which a run fails. By default, the agent's own.

    Returns:
        A ``Verification``, with ``feasible_share``, and ``columns()`` with a row for each task.

    Raises:
        UsageError: The agent has no policy or no fitness, or the tasks or the table do not fit it.
        KeyboardInterrupt: Its ``verification`` holds the runs that had ended.

    Example:
        >>> agent = Auto("PTMEMotor-v0", seed=0).learn(40)
        >>> verify(agent, n_tasks=6).columns()["kind"].tolist()
        ['corner', 'corner', 'corner', 'corner', 'doubted', 'doubted']
    """
    problem = _verifiable(agent)
    own = _own_tasks(problem, tasks)
    if n_tasks is None:
        n_tasks = _TASKS if tasks is None else 0
    n_tasks = check_int("n_tasks", n_tasks, 1 if own is None else 0, MAX_TEST_TASKS)
    options = agent._options
    if workers is not None or executor is not None:
        options = replace(options, workers=1 if workers is None else workers, executor=executor)
    if timeout is not None:
        options = replace(options, timeout=timeout)
    options.check(problem)
    if table is not None and not isinstance(table, str | os.PathLike):
        raise UsageError(f"table takes the file that export_table wrote, got {table!r:.80}.")
    solve = None if table is None else read_table(Path(table), problem.gym_spaces)
    agent._policy()
    verifier = Verifier(agent, _MOST_CORNERS, solve)
    if problem.deals_tasks:
        return _run(partial(verifier.run_dealt, count=n_tasks), KeepingEvaluator(problem, options))

    trials = [] if own is None else verifier.given(own)
    if n_tasks:
        chosen = candidates(problem, n_tasks, getattr(solve, "axes", ()))
        known = {trial.task.tobytes() for trial in trials}
        trials += [t for t in verifier.hardest(*chosen, n_tasks) if t.task.tobytes() not in known]
    if not problem.vectorized:
        n_runs = counted(sum(len(trial.runs) for trial in trials), "evaluation")
        say(f"Verifying {counted(len(trials), 'task')} takes {n_runs}.", stderr=True)
    return _run(partial(verifier.run, trials=trials), KeepingEvaluator(problem, options))


def _run(check: Callable[[KeepingEvaluator], Verification], runs: KeepingEvaluator) -> Verification:
    """Make a check. A stop takes along what it has found so far."""
    with stops_handled(), runs:
        try:
            return check(runs)
        except (KeyboardInterrupt, Terminated) as stop:
            runs.stop()
            stop.verification = check(runs)  # type: ignore[union-attr]
            raise


def _verifiable(agent: Any) -> Problem:
    if not isinstance(agent, Agent):
        raise UsageError(
            f"verify() takes an agent, got {type(agent).__name__}. For a file, pass "
            "load_agent(path, env)."
        )
    if not agent.has_solutions:
        raise UsageError(
            f"{agent.name} acts step by step, and has no solutions to verify: use evaluate()."
        )
    require_function(agent.problem)
    return agent.problem


def _own_tasks(problem: Problem, tasks: Any) -> Array | None:
    """The argument ``tasks``, or else the problem's listed ``test_tasks``."""
    if tasks is None:
        tested = problem.task_source.tested if problem.lists_test_tasks else None
        return None if tested is None else without_repeats(tested)
    if problem.deals_tasks:
        raise UsageError(f"{problem.name} deals its own tasks, so leave out tasks.")
    if not len(rows := problem.task_bounds.rows(tasks)[0]):
        raise UsageError("tasks has no rows: give some, or leave it out to have them chosen.")
    return rows
