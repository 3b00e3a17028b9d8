"""``ptme verify``."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from ptme_gym.cli.app import app
from ptme_gym.cli.cluster import connected
from ptme_gym.core.errors import Terminated

if TYPE_CHECKING:
    from ptme_gym.harness.verification import Verification

_STDOUT, _STDERR = 1, 2


@app.command
def verify(
    agent_file: Path,
    /,
    *,
    env: str,
    tasks: Path | None = None,
    table: Path | None = None,
    n_tasks: int | None = None,
    workers: int = 1,
    timeout: float | None = None,
    cluster: str | None = None,
) -> int:
    """Run a policy where it is likeliest to break a limit, and print a row for each task as CSV.

    It exits with 1 if a limit is broken, a run fails, or a task cannot be run. If you stop it, it
    prints the rows so far. It does not resume.

    Args:
        agent_file: A saved agent, which is left as it is.
        env: The problem that it learnt on: a registered id, module:Id-v0 or file.py:problem.
        tasks: A file of tasks, as for `ptme solve`. By default the corners and the most doubted.
        table: A lookup table from `ptme export`, to run as a controller would interpolate it.
        n_tasks: How many tasks to choose. By default 32, or none with --tasks.
        workers: Local processes that share the runs.
        timeout: The seconds after which a run fails.
        cluster: The address of a Dask scheduler to send the runs to.
    """
    from ptme_gym.api import verifying
    from ptme_gym.cli.tables import read_tasks
    from ptme_gym.harness.lookup import files_from_here, find_problem
    from ptme_gym.harness.registry import load_agent

    home = Path.cwd()  # the problem's file may leave it
    with _printed_on_a_stop(), _output_kept_clean(), connected(cluster) as executor:
        with files_from_here():
            agent = load_agent(home / agent_file, find_problem(env))
        rows = None if tasks is None else read_tasks(home / tasks, agent.problem.task_bounds)
        check = verifying.verify(
            agent,
            rows,
            table and home / table,
            n_tasks=n_tasks,
            workers=workers,
            executor=executor,
            timeout=timeout,
        )
    _print(check)
    return 0 if check.feasible.all() else 1


def _print(check: "Verification") -> None:
    from ptme_gym.core.csv_writing import write_columns

    write_columns(sys.stdout, check.columns())
    print(check, file=sys.stderr)


@contextmanager
def _printed_on_a_stop() -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        if check := getattr(stop, "verification", None):
            _print(check)
        raise


@contextmanager
def _output_kept_clean() -> Iterator[None]:
    """Send what a fitness, its workers and its programs print to standard error."""
    sys.stdout.flush()
    kept = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, _STDOUT)
        os.close(kept)
