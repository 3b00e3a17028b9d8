"""Messages and the progress bar, on any terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def any_encoding() -> Iterator[None]:
    """Write what the terminal's encoding lacks as an escape, and do not fail on it."""
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            reconfigure = getattr(stream, "reconfigure", None)
            errors = getattr(stream, "errors", "")
            if reconfigure and errors in ("strict", "surrogateescape"):
                reconfigure(errors="backslashreplace")
                stack.callback(reconfigure, errors=errors)
        yield


def say(text: str, *, quiet: bool = False, stderr: bool = False) -> None:
    """Print text as it is."""
    if not quiet:
        with any_encoding():
            print(text, file=sys.stderr if stderr else sys.stdout, flush=True)


@contextmanager
def progress_bar(quiet: bool, *, stays: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on standard error, and give the function of (done, total) that moves it.

    Unless it ``stays``, it vanishes at the end, and is left out of a log file.
    """
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), "evaluations")
    clocks = (progress.TimeElapsedColumn(), progress.TimeRemainingColumn())
    hidden = quiet or not (stays or console.is_terminal or console.is_jupyter)
    with progress.Progress(
        *columns,
        *clocks,
        console=console,
        transient=not stays,
        disable=hidden,
        redirect_stdout=sys.stdout.isatty(),  # else a fitness's output would leave its file
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
