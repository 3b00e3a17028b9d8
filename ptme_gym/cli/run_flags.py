"""The flags that all commands which run agents share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ptme_gym.cli.cluster import connected
from ptme_gym.core import console
from ptme_gym.harness import defaults

# These fit a Gaussian process, whose time grows with the cube of the budget, and refuse the usual.
_SMALL_BUDGETS = {"ptbo": 1_000, "botorch": 200}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    n_test_tasks: Annotated[int | None, Parameter(name="--test-tasks")] = None
    """How many tasks the inference score averages over; 0 for no tests."""
    n_policy_tests: Annotated[int | None, Parameter(name="--policy-tests")] = None
    """How often each policy is tested, the final test included."""
    timeout: float | None = None
    """The seconds after which an evaluation fails."""
    on_error: Literal["raise", "skip"] = "raise"
    """Stop at a failed evaluation, or count it as failed and go on."""
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS
    """How often an unfinished run is saved."""
    cluster: str | None = None
    """The address of a Dask scheduler to send the work to."""
    quiet: bool = False
    """Print nothing but errors."""


@contextmanager
def as_arguments(shared: RunFlags | None, **own: Any) -> Iterator[dict[str, Any]]:
    """The shared flags and a command's own as arguments, connected to any cluster."""
    flags = asdict(shared or RunFlags())
    with connected(flags.pop("cluster")) as executor:
        yield {**flags, **own, "executor": executor}


def default_budget(agents: Iterable[str], shared: RunFlags | None) -> int:
    """The usual budget, or the largest that suits all of these agents."""
    from ptme_gym.harness.lookup import files_from_here, find_contender
    from ptme_gym.harness.registry import default_name

    with files_from_here():
        names = [default_name(find_contender(agent).source) for agent in agents]
    if not (limited := [(_SMALL_BUDGETS[name], name) for name in names if name in _SMALL_BUDGETS]):
        return defaults.BUDGET
    budget, name = min(limited)
    notice = (
        f"The budget is {budget:,} evaluations, since {name} is for few. --budget sets another."
    )
    console.say(notice, quiet=bool(shared and shared.quiet))
    return budget
