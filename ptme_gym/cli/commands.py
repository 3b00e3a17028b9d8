"""The commands that run agents and report on them."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ptme_gym.cli.agent_commands import require_another
from ptme_gym.cli.app import app
from ptme_gym.cli.cluster import connected
from ptme_gym.core import console
from ptme_gym.harness import defaults
from ptme_gym.harness import paper as protocol

# These fit a Gaussian process, whose time grows with the cube of the budget, and refuse the usual.
_SMALL_BUDGETS = {"ptbo": 1_000, "botorch": 200}
Names = Annotated[tuple[str, ...], Parameter(consume_multiple=True)]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _Shared:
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
def _options(shared: _Shared | None, **own: Any) -> Iterator[dict[str, Any]]:
    """The shared flags and a command's own as arguments, connected to any cluster."""
    flags = asdict(shared or _Shared())
    with connected(flags.pop("cluster")) as executor:
        yield {**flags, **own, "executor": executor}


def _default_budget(agents: Iterable[str], shared: _Shared | None) -> int:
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


@app.command
def compare(
    *envs: str,
    agents: Names = defaults.COMPARED_AGENTS,
    seeds: int = defaults.SEEDS,
    budget: int | None = None,
    workers: int | None = None,
    out: Path | None = None,
    cells: Literal["grid", "cvt"] = "grid",
    shared: _Shared | None = None,
) -> int:
    """Compare agents over several seeds. Run it again to resume, or to add seeds or agents.

    Args:
        envs: Registered ids, module:Id-v0, file.py:problem, or a set from `ptme list`.
        agents: Names from `ptme list`, each as [NAME=]AGENT[:key=value,...].
        seeds: How many seeds, counting from 0.
        budget: Evaluations for each run. By default 30,000, or fewer with ptbo or botorch.
        workers: Local processes that share the runs. By default one for each core.
        out: The study's folder. By default one under runs/.
        cells: The cells of the MR-QD-Score.
    """
    from ptme_gym import api

    budget = _default_budget(agents, shared) if budget is None else budget
    with _options(shared, budget=budget, workers=workers, cells=cells) as options:
        results = api.compare(list(envs), agents, seeds=seeds, out=out, **options)
    if results.failures:
        print(f"ptme: failed runs: {len(results.failures)}; see the report.", file=sys.stderr)
    return 1 if results.failures else 0


@app.command
def train(
    env: str,
    /,
    *,
    agent: str | None = None,
    budget: int | None = None,
    seed: int = 0,
    workers: int = 1,
    out: Path | None = None,
    shared: _Shared | None = None,
) -> None:
    """Train one agent, and write agent.ptme, policy.zip and report.html.

    Run it again to resume, or with a larger budget and the same --out to continue.

    Args:
        env: A registered id, module:Id-v0 or file.py:problem.
        agent: A name from `ptme list`, as AGENT[:key=value,...]. By default auto.
        budget: How many evaluations to spend. By default 30,000, or fewer for ptbo and botorch.
        seed: Fixes the result.
        workers: Local processes that share the evaluations.
        out: The run's folder. By default one under runs/.
    """
    from ptme_gym import api

    budget = _default_budget([agent] if agent else [], shared) if budget is None else budget
    with _options(shared, budget=budget, workers=workers) as options:
        api.train(env, agent, seed=seed, out=out, **options)


@app.command
def paper(
    *,
    quick: bool = False,
    door: bool = False,
    agents: Names = (),
    seeds: int | None = None,
    budget: int | None = None,
    workers: int | None = None,
    out: Path | None = None,
    cells: Literal["grid", "cvt"] = "grid",
    shared: _Shared | None = None,
) -> int:
    """Run the PT-ME paper's study: Archery and Arm, 11 methods, 20 seeds, 100,000 evaluations.

    Args:
        quick: 3 seeds and 3,000 evaluations.
        door: Run the paper's Door-Pulling study instead: ptme and ppo, 10 seeds.
        agents: Other agents than the protocol's.
        seeds: Another number of seeds.
        budget: Another budget.
        workers: Local processes that share the runs. By default one for each core.
        out: The study's folder. By default runs/paper, with -door or -quick added.
        cells: The cells of the MR-QD-Score.
    """
    if seeds is None:
        seeds = protocol.QUICK_SEEDS if quick else protocol.DOOR_SEEDS if door else protocol.SEEDS
    if budget is None:
        budget = protocol.QUICK_BUDGET if quick else protocol.BUDGET
    return compare(
        *([protocol.DOOR_PROBLEM] if door else protocol.PROBLEMS),
        agents=agents or (protocol.DOOR_AGENTS if door else protocol.AGENTS),
        seeds=seeds,
        budget=budget,
        workers=workers,
        out=out or Path("runs") / f"paper{'-door' * door}{'-quick' * quick}",
        cells=cells,
        shared=shared,
    )


@app.command
def report(folder: Path, /) -> None:
    """Rebuild a study's results.csv, report.html and figures, or write an agent's report.

    Args:
        folder: A folder that `ptme compare` or `ptme paper` wrote. Or an agent file, whose report
            goes beside it, with the ending .html.
    """
    from ptme_gym import api
    from ptme_gym.harness.registry import load_agent
    from ptme_gym.report.training import write_agent_report

    if folder.is_dir() or not (folder.exists() or folder.suffix):
        api.write_outputs(folder)
    else:
        agent, page = load_agent(folder), folder.with_suffix(".html")
        require_another(page, folder)
        print(*write_agent_report(agent, page), f"Wrote {page}", sep="\n")


@app.command(name="list")
def list_names() -> None:
    """List the built-in problems and agents."""
    from gymnasium.envs.registration import load_env_creator

    from ptme_gym.envs import PROBLEMS, SETS
    from ptme_gym.harness.registry import AGENTS

    print("Problems")
    for name, home in PROBLEMS.items():
        summary = (load_env_creator(f"ptme_gym.envs.{home}").__doc__ or "").partition("\n")[0]
        print(f"  {name:34}{summary}")
    print("Sets of problems")
    for name, members in SETS.items():
        print(f"  {name:34}{len(members)} problems, from {members[0]} to {members[-1]}")
    print("Agents")
    for name, entry in AGENTS.items():
        print(f"  {name:34}{entry.summary}")
