"""The errors that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from typing import Any

import numpy as np


class UsageError(ValueError):
    """Bad input. The message names the cause and the mend, and nothing has changed.

    Example:
        >>> try:
        ...     make_agent("pmte", "PTMEArm-v0")
        ... except UsageError as error:
        ...     print(str(error)[:39])
        Unknown agent 'pmte'. Did you mean ptme
    """


class Refusal(UsageError):
    """Raised inside a fitness when the problem as a whole is unusable, so never skipped."""


class FitnessError(RuntimeError):
    """An evaluation failed. ``task`` and ``solution`` hold its arguments, in own units.

    From ``learn`` or ``train``, ``agent`` holds the agent, with all earlier evaluations.

    Example:
        >>> problem = Problem(lambda solution, task: 1 / 0, [(0, 1)], [(5, 6)])
        >>> try:
        ...     problem.fitness([0.5], [5])
        ... except FitnessError as error:
        ...     print(error.task)
        [5.]
    """

    agent: Any = None

    def __init__(self, message: str, task: np.ndarray, solution: np.ndarray) -> None:
        super().__init__(message, task, solution)
        self.task = task
        self.solution = solution

    def __str__(self) -> str:
        return str(self.args[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args  # the agent stays in its process


class OutputError(FitnessError, UsageError):
    """A fitness returned outputs that do not fit its problem, which skipping would not mend."""


class Terminated(SystemExit):
    """The process received SIGTERM."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> UsageError:
    """An error for a misspelt name that suggests the nearest ones, or else lists them all."""
    by_lower = {entry.lower(): entry for entry in known}
    wanted = str(name).lower()
    near = get_close_matches(wanted, by_lower, n=3, cutoff=0.6)
    near = near or [entry for entry in by_lower if wanted and wanted in entry][:3]
    if near:
        hint = f"Did you mean {' or '.join(by_lower[entry] for entry in near)}?"
    else:
        hint = f"Choose from: {', '.join(by_lower.values())}." if by_lower else "There are none."
    return UsageError(f"Unknown {what} {name!r}. {hint}")


class MissingExtraError(UsageError, ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str, *modules: str) -> None:
    """Raise a one-line install hint unless all ``modules`` can be imported."""
    for module in modules:
        try:
            found = find_spec(module) is not None
        except ImportError:
            found = False
        if not found:
            raise MissingExtraError(
                f"{module} is not installed: in your clone of ptme-gym, "
                f'run pip install ".[{extra}]"'
            )
