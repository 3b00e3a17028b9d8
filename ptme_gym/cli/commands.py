"""The commands that run agents and report on them."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from ptme_gym.cli import train_command, verify_command  # noqa: F401 (they join the parser)
from ptme_gym.cli.agent_commands import require_another
from ptme_gym.cli.app import app
from ptme_gym.cli.run_flags import RunFlags, as_arguments, default_budget
from ptme_gym.core.errors import UsageError
from ptme_gym.harness import defaults
from ptme_gym.harness import paper as protocol

Names = Annotated[tuple[str, ...], Parameter(consume_multiple=True)]
Numbers = Annotated[tuple[int, ...], Parameter(consume_multiple=True)]


@app.command
def compare(
    *envs: str,
    agents: Names = defaults.COMPARED_AGENTS,
    seeds: int | None = None,
    seed_list: Numbers = (),
    budget: int | None = None,
    tune: int | None = None,
    workers: int | None = None,
    out: Path | None = None,
    reuse: Path | None = None,
    cells: Literal["grid", "cvt"] = "grid",
    shared: RunFlags | None = None,
) -> int:
    """Compare agents over several seeds. Run it again to resume, or to add seeds, agents or budget.

    Args:
        envs: Registered ids, module:Id-v0, file.py:problem, or a set from `ptme list`. An id may
            have arguments, as in PTMEJump-v0:instance=2.
        agents: Names from `ptme list`, each as [NAME=]AGENT[:key=value,...].
        seeds: How many seeds, counting from 0. By default 6.
        seed_list: Which seeds instead, as for one job of several. `ptme report` merges the jobs.
        budget: Evaluations for each run. By default 30,000, or fewer with ptbo or botorch.
        tune: First tune each agent on each problem, with so many trials.
        workers: Local processes that share the runs. By default one for each core.
        out: The study's folder. By default one under runs/.
        reuse: After an edit, a study's folder. A new --out begins with its runs, but for those of
            agents that have changed. With the same --out, an edited fitness goes on.
        cells: The cells of the MR-QD-Score.
    """
    from ptme_gym.api import studies

    if seeds is not None and seed_list:
        raise UsageError("Give --seeds or --seed-list, and not both.")
    chosen = seed_list or (defaults.SEEDS if seeds is None else seeds)
    budget = default_budget(agents, shared) if budget is None else budget
    with as_arguments(shared, budget=budget, workers=workers, cells=cells, tune=tune) as options:
        results = studies.compare(list(envs), agents, seeds=chosen, out=out, reuse=reuse, **options)
    if results.failures:
        print(f"ptme: failed runs: {len(results.failures)}; see the report.", file=sys.stderr)
    return 1 if results.failures else 0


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
    shared: RunFlags | None = None,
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
def report(*folders: Path, out: Path | None = None, agents: Names = ()) -> None:
    """Write the tables, figures and report.html of one study or of several, or an agent's report.

    Args:
        folders: Folders that `ptme compare` or `ptme paper` wrote. Their runs are merged. Or one
            agent file, whose report goes beside it, with the ending .html.
        out: The folder to write to. By default the study's own, or runs/merged for several.
        agents: Report on these agents alone.
    """
    from ptme_gym.api.reports import write_report
    from ptme_gym.harness.registry import load_agent
    from ptme_gym.report.training import write_agent_report

    if not folders:
        raise UsageError("Name the folder of a study, or an agent file.")
    folder = folders[0]
    if folders[1:] or folder.is_dir() or not (folder.exists() or folder.suffix):
        write_report(folders, out, agents or None)
    elif out or agents:
        raise UsageError("--out and --agents are for studies: an agent's report goes beside it.")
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
