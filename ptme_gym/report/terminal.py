"""A study's summary in the terminal."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ptme_gym.core.console import any_encoding, say
from ptme_gym.harness.results import Results
from ptme_gym.harness.statistics import summarize
from ptme_gym.report import tables
from ptme_gym.report.comparison import Comparison, read_comparisons, version_notice
from ptme_gym.report.measure import COVERAGE
from ptme_gym.report.overview import Overview
from ptme_gym.report.verdict import and_list, fairness, findings, setting


def print_summary(results: Results, written: Sequence[Path]) -> None:
    """A table and the findings for each problem, those across problems, and what went wrong.

    ``written`` are the files to point to.
    """
    comparisons = read_comparisons(results)
    for one in comparisons:
        say(f"\n{one.env}. {setting(one)}")
        _print(_table(one), [*findings(one), *fairness(one), *one.failures()])
    if (overview := Overview(comparisons)).exists:
        say("\nAcross the problems. Any brackets hold 95% intervals.")
        _print(overview.standings(), overview.findings())
    for notice in filter(None, [version_notice(results), *results.notices]):
        say(f"\n{notice}")
    for failure in results.failures:
        where = f"{failure.agent} on {failure.env}, seed {failure.seed}"
        say(f"\nThe run of {where} failed. {failure.error}", stderr=True)
    if written:
        say(f"\nWrote {and_list([str(path) for path in written])}")
    say(f"For the curves: tensorboard --logdir {shlex.quote(str(results.folder))}")


def _table(comparison: Comparison) -> tables.Table:
    """The page's first table, with what it keeps for later ones."""
    if not comparison.is_tested:
        return tables.untested(comparison)
    (header, *rows), measure = tables.standings(comparison), comparison.measure
    seconds, coverage = comparison.column("seconds"), comparison.column(COVERAGE.column)
    header += ["quartiles", *[COVERAGE.name] * measure.is_score, "seconds"]
    for row, (agent, finals) in zip(rows, comparison.finals.items(), strict=True):
        row.append(tables.quartiles(measure, summarize(finals)))
        row += [COVERAGE.text(np.median(coverage[agent]))] * measure.is_score
        row.append(f"{np.median(seconds[agent]):.1f}")
    return [header, *rows]


def _print(rows: tables.Table, texts: list[str]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading, *cells in zip(*rows, strict=True):
        # Text wraps at its spaces, headings first, and so takes no room from the numbers.
        least = max(map(len, " ".join([heading, *cells]).split()))
        most = max(least, len(heading) // 3, *map(len, cells))
        table.add_column(
            Text(heading), overflow="fold", max_width=most, width=least if least == most else None
        )
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    with any_encoding():
        Console().print(table)
    for text in texts:
        say(text)
