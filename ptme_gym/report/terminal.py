"""The progress bar and the summary table."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ptme_gym.harness.results import REPORT, TABLE, Results
from ptme_gym.harness.statistics import ranking
from ptme_gym.report.verdict import METRICS, verdict


def say(text: str, *, quiet: bool = False, stderr: bool = False) -> None:
    """Print text as it is, with no markup."""
    Console(quiet=quiet, stderr=stderr).print(Text(text), soft_wrap=True)


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on standard error, and give the function of (done, total) that moves it."""
    console = Console(stderr=True)
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), "evaluations")
    clocks = (progress.TimeElapsedColumn(), progress.TimeRemainingColumn())
    hidden = quiet or not (console.is_terminal or console.is_jupyter)
    with progress.Progress(
        *columns, *clocks, console=console, transient=True, disable=hidden
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_summary(results: Results) -> None:
    """A table and the verdicts for each problem, then the failures."""
    for env in dict.fromkeys(run.env for run in results):
        budget = next(run.budget for run in results if run.env == env)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for heading in ("agent", "seeds", *METRICS.values(), "seconds"):
            table.add_column(heading, overflow="fold")
        inference, seconds = results.scores(env), results.scores(env, "seconds")
        for agent in ranking(inference):
            cells = [_median_and_quartiles(results.scores(env, name)[agent]) for name in METRICS]
            count, time = len(inference[agent]), np.median(seconds[agent])
            table.add_row(Text(agent), str(count), *cells, f"{time:.1f}")
        say(f"\n{env}, {budget:,} evaluations: median (quartiles)")
        Console().print(table)
        for metric in METRICS:
            say(verdict(results.scores(env, metric), metric))
        for agent, failed in results.scores(env, "n_failed").items():
            if failed.any():
                say(f"{failed.sum():,} evaluations of {agent} failed and were skipped.")
    for failure in results.failures:
        where = f"{failure.agent} on {failure.env}, seed {failure.seed}"
        say(f"\nThe run of {where} failed. {failure.error}", stderr=True)
    say(f"\nWrote {results.folder / TABLE} and {results.folder / REPORT}")
    say(f"For the curves: tensorboard --logdir {shlex.quote(str(results.folder))}")


def _median_and_quartiles(scores: np.ndarray) -> str:
    low, median, high = np.percentile(scores, [25, 50, 75])
    return f"{median:.4f} ({low:.3f}-{high:.3f})"
