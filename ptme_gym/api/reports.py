"""``load_results``, and the files that are made from a study's runs."""

import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from ptme_gym.api.common import optional
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike, write_json
from ptme_gym.harness import results
from ptme_gym.harness.loading import read_results


def load_results(*folders: PathLike, agents: Collection[str] | None = None) -> results.Results:
    """Read the results of a study, or merge those of several, such as the jobs of a cluster.

    Args:
        folders: Folders that ``compare`` wrote.
        agents: Read these agents alone.

    Returns:
        The finished runs and the failures. A run that two folders hold counts once.

    Raises:
        UsageError: A folder is no study, or runs do not belong together: their problem's settings,
            their budgets or their agent's settings differ, or the fitness or the agent was edited.

    Example:
        >>> options = {"budget": 20, "n_test_tasks": 0, "workers": 1, "quiet": True}
        >>> _ = compare("PTMEArm-v0", ["random"], seeds=[3], out="job", **options)
        >>> load_results("job").columns()["seed"].tolist()
        [3]
    """
    if not folders or not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise UsageError('Name one folder or more, as in load_results("runs/a", "runs/b").')
    wanted = [agents] if isinstance(agents, str) else agents
    found = read_results(*map(Path, folders), agents=wanted)
    for notice in found.notices:
        warnings.warn(notice, stacklevel=2)
    return found


def write_report(folders: Sequence[Path], out: Path | None, agents: Collection[str] | None) -> None:
    """Write the files of some studies: to ``out``, or else to the one's own folder."""
    found = read_results(*folders, agents=agents)
    out = out or (Path("runs", "merged") if folders[1:] else folders[0])
    if out.resolve() not in {folder.resolve() for folder in folders}:
        results.require_no_other_results(out, results.MERGED)
        write_json(out / results.MERGED, "merged", {})
    write_outputs(replace(found, folder=out))


def write_outputs(found: results.Results, quiet: bool = False) -> None:
    """Write the tables and the report of some results. None of them can cost another."""
    from ptme_gym.report import board, page, summary, terminal

    writers = {
        results.TABLE: results.write_table,
        results.CURVES: summary.write_curves,
        results.SUMMARY: summary.write_summary,
        results.LATEX: summary.write_latex,
        results.REPORT: page.write_page,
    }
    written, again = [], "`ptme report` on it"
    for name, write in writers.items():
        with optional(found.folder / name, again):
            write(found)
            written.append(found.folder / name)
    with optional(found.folder / board.FOLDER, again):
        board.write_medians(found)
    if not quiet:
        terminal.print_summary(found, written)
