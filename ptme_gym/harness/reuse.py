"""``reuse``: go on with evaluations although their fitness or their problem has changed."""

from itertools import count
from pathlib import Path

import numpy as np

from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.harness import results
from ptme_gym.harness.registry import load_agent
from ptme_gym.harness.run_folder import how_to_reuse
from ptme_gym.learning.agent import Agent

UNCHECKED = "An edit cannot be noticed across versions of ptme-gym or Python, so the evaluations in"
_OF_TESTS = results.RESULT, results.REPORT, results.TEST_RUNS


def edited(what: str, folder: Path) -> UsageError:
    """The refusal to give an edited fitness or agent the results of the old one."""
    return UsageError(
        f"{what} has changed since the evaluations in {folder} were made: its code differs, or a "
        "value that it uses. To start anew, choose another output folder. If those evaluations "
        f"still hold, go on with them: pass {how_to_reuse(folder)}."
    )


def agent_file_of(reuse: Path) -> Path:
    """The agent file that ``reuse`` names: itself, or that of a run's folder."""
    path = reuse / results.AGENT if reuse.is_dir() else reuse
    if not path.is_file():
        raise UsageError(
            f"There is no {path} to reuse: give the folder of one run, or an agent file."
        )
    return path


def take_over(agent: Agent, evaluations: Evaluations, budget: int) -> None:
    """Tell a new agent those of the evaluations that lie within its problem's bounds."""
    if not isinstance(agent, SearchAgent):
        raise UsageError(
            f"{agent.name} learns only from evaluations that it makes itself. Leave out reuse, or "
            "choose an agent that can be told, such as auto."
        )
    try:
        agent.tell(evaluations, drop_outside=True)
    except UsageError as error:
        raise UsageError(f"The evaluations to reuse do not fit this problem. {error}") from None
    if not (taken := len(agent.evaluations)):
        raise UsageError("No evaluation to reuse lies within the bounds: leave out reuse.")
    if taken > budget:
        raise UsageError(
            f"There are {taken:,} evaluations to reuse, and they count in the budget of "
            f"{budget:,}. Give a budget of at least {taken:,}."
        )


def share_evaluations(first: Path, second: Path) -> bool:
    """Whether two agent files have an evaluation in common."""
    ours, theirs = (load_agent(path).evaluations.ids for path in (first, second))
    return bool(np.isin(ours, theirs).any())


def forget_tests(agent: Agent, folder: Path, budget: int) -> None:
    """Have a run test its final policy anew, since its tests were of another fitness.

    An earlier test holds as the evaluations do, unless a run of it failed: set beside a test of a
    mended fitness, it would pass the mend off as progress.
    """
    trace = agent._trace
    trace.logged = min(trace.logged, budget - 1)
    trace.n_failed = int(np.isnan(agent.evaluations.fitness[: trace.logged]).sum())
    trace.curve = [
        point
        for point in trace.curve
        if point["evaluations"] < budget and not np.isnan(point.get("task_fitness", 0.0)).any()
    ]
    agent._write(folder / results.AGENT)
    for name in _OF_TESTS:
        (folder / name).unlink(missing_ok=True)


def set_aside(folder: Path) -> Path:
    """Move a run's files to a new folder inside its own, and return that."""
    names = results.AGENT, results.EXPORT, results.RUN, *_OF_TESTS
    with exclusive(folder / ".lock", folder):
        kept = next(path for n in count(1) if not (path := folder / f"before-{n}").exists())
        kept.mkdir()
        for path in (*folder.glob(results.EVENTS), *(folder / name for name in names)):
            if path.exists():
                path.rename(kept / path.name)
    return kept
