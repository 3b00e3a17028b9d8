"""``ptme ask`` and ``ptme tell``: evaluations that people run, kept in an agent file."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ptme_gym.agents.search.agent import SearchAgent, scheduler_of
from ptme_gym.agents.told_table import id_name
from ptme_gym.cli.sheet import read_sheet, result_names
from ptme_gym.cli.tables import read_tasks, write_solutions
from ptme_gym.cli.telling import Telling
from ptme_gym.core import console
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import COLLEAGUE_SECONDS, exclusive, lock_file_of
from ptme_gym.evaluation.ids import spelt
from ptme_gym.harness import results
from ptme_gym.harness.registry import load_agent

# Up to so many evaluations, `tell` fits an agent's models, which point out a mistyped result.
# With more that would take far longer than telling, so it waits until a policy is needed.
_MOST_CHECKED = 100


def ask(agent_file: Path, n: int, tasks_csv: Path | None) -> None:
    """Print proposals, once the agent file remembers them."""
    with _opened(agent_file) as agent:
        problem = agent.problem
        n_open = len(scheduler_of(agent).pending)
        given = None if tasks_csv is None else read_tasks(tasks_csv, problem.task_bounds)
        if given is not None and len(given) > 1 and n not in (1, len(given)):
            raise UsageError(
                f"Each of the {len(given):,} tasks in {tasks_csv} gets one proposal. Leave out "
                "--n, and repeat a task's row for more."
            )
        tasks, solutions = agent.ask(n, tasks=given)
        agent._write(agent_file)
    ids = {id_name(problem): spelt(scheduler_of(agent).latest_ids)}
    empty = dict.fromkeys(result_names(problem, agent._record.results), np.full(len(tasks), None))
    write_solutions(sys.stdout, problem, tasks, solutions, ids | empty)
    if n_open:
        console.say(f"Earlier proposals that have no result yet: {n_open:,}.", stderr=True)


def tell(agent_file: Path, path: Path, *, correct: bool, replicates: bool) -> None:
    """Add the results of a file that the agent does not have yet, and say what was done."""
    if correct and replicates:
        raise UsageError("A changed result is a correction or a replicate: give only one flag.")
    with _opened(agent_file) as agent:
        whole = read_sheet(path, agent.problem, nan_fails=agent._options.on_error == "skip")
        telling = Telling(agent, whole, correct=correct, replicates=replicates)
        if telling.apply():
            agent._write(agent_file)
            _check_results(agent, agent_file)
    for row in np.flatnonzero(telling.replaces).tolist():
        console.say(f"Corrected {telling.change(row)}.")
    for removal in telling.removals():
        console.say(f"Took back {removal}.")
    counts = telling.counts()
    more = "".join(f", {what}: {count:,}" for what, count in counts.items() if count)
    console.say(
        f"New results: {telling.is_new.sum():,}{more}. "
        f"Evaluations in all: {len(agent.evaluations):,}."
    )


def _check_results(agent: SearchAgent, agent_file: Path) -> None:
    if hasattr(agent, "forecast") and agent._has_policy and len(agent._record) <= _MOST_CHECKED:
        agent._current_policy()  # noqa: SLF001  (it warns of suspect results)
        agent._write(agent_file)


@contextmanager
def _opened(path: Path) -> Iterator[SearchAgent]:
    """The agent in a file, which nobody else changes meanwhile."""
    with ExitStack() as stack:
        if (real := path.resolve()).is_file():
            in_run = (real.parent / results.RUN).exists()  # whose writer locks the folder
            for lock in [real.with_name(".lock")] * in_run + [lock_file_of(real)]:
                stack.enter_context(exclusive(lock, path, wait=COLLEAGUE_SECONDS))
        agent = load_agent(path)
        if not isinstance(agent, SearchAgent):
            raise UsageError(
                f"{path} holds {agent.name}, which runs its own evaluations. For ask and tell, "
                "make another agent, such as ptbo."
            )
        yield agent
