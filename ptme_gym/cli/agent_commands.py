"""The commands that work on a saved agent."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ptme_gym.cli.app import app
from ptme_gym.core.errors import UsageError

_EXPORTS = {".zip": "export_sb3", ".onnx": "export_onnx", ".h": "export_c", ".csv": "export_table"}


@app.command
def solve(agent_file: Path, tasks_csv: Path, /) -> None:
    """Print each task of a CSV or .xlsx file with its solution, as CSV, in the problem's own units.

    Args:
        agent_file: An agent.ptme.
        tasks_csv: A column for each task dimension, under its name.
    """
    from ptme_gym.cli.tables import read_tasks, write_solutions
    from ptme_gym.harness.registry import load_agent

    agent = load_agent(agent_file)
    tasks = read_tasks(tasks_csv, agent.problem.task_bounds)
    write_solutions(sys.stdout, agent.problem, tasks, agent.solve(tasks))


@app.command
def ask(agent_file: Path, /, *, n: int = 1, tasks: Path | None = None) -> None:
    """Print evaluations for you to run, as CSV with empty columns for their results.

    Args:
        agent_file: A saved agent, which remembers the proposals.
        n: How many. The agent chooses their tasks.
        tasks: A file of tasks, as for `ptme solve`. Each gets one proposal, or a single one n.
    """
    from ptme_gym.cli import campaign

    campaign.ask(agent_file, n, tasks)


@app.command
def tell(
    agent_file: Path, results_csv: Path, /, *, correct: bool = False, replicates: bool = False
) -> None:
    """Add the results in a CSV or .xlsx file to an agent. Rows that it has are passed over.

    Leave a result empty if it is not measured yet. Write "failed" if the evaluation failed.

    Args:
        agent_file: A saved agent, which is updated.
        results_csv: What `ptme ask` printed, filled in; or any table with those columns.
        correct: A changed result replaces the earlier one, and an emptied row takes it back.
        replicates: A changed result is one more measurement.
    """
    from ptme_gym.cli import campaign

    campaign.tell(agent_file, results_csv, correct=correct, replicates=replicates)


@app.command
def export(agent_file: Path, out: Path, /, *, points: tuple[str, ...] = ()) -> None:
    """Write an agent's policy for use elsewhere.

    Args:
        agent_file: A saved agent.
        out: By its ending: .zip for Stable-Baselines3, .onnx, .h for C, or .csv for a lookup table.
        points: How many breakpoints a lookup table has along each task value, such as 17; or along
            one, as in vin=9; or your own, as in load=0.3,1,2,4. The flag can be repeated.
    """
    from ptme_gym.cli.points import typed_points
    from ptme_gym.harness.registry import load_agent

    if (method := _EXPORTS.get(out.suffix.lower())) is None:
        raise UsageError(f"The ending of {out} chooses the format: give {', '.join(_EXPORTS)}.")
    if points and method != "export_table":
        raise UsageError("--points is for a lookup table: leave it out, or export to a .csv file.")
    require_another(out, agent_file)
    agent = load_agent(agent_file)
    options = {"points": typed_points(points, agent.problem.task_bounds)} if points else {}
    function = getattr(agent, method)(out, **options)
    print(f"Wrote {out}" + f", with the function {function}" * (method == "export_c"))


def require_another(out: Path, agent_file: Path) -> None:
    if out.exists() and agent_file.exists() and out.samefile(agent_file):
        raise UsageError(f"Writing {out} would replace the agent itself: rename one of them.")


@app.command
def render(
    agent_file: Path,
    /,
    *,
    task: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True)] = (),
    tasks: Path | None = None,
    env: str | None = None,
    out: Path = Path("policy.gif"),
) -> None:
    """Write a GIF of an agent's policy on some tasks. By default, four evenly spread ones.

    Args:
        agent_file: An agent.ptme.
        task: A task's values in order, such as 20,-3 or winter,5. The flag can be repeated.
        tasks: A file of tasks, as for `ptme solve`.
        env: The problem, if it is not a built-in one.
        out: The GIF to write.
    """
    from ptme_gym.cli.film import write_gif

    if out.suffix.lower() != ".gif":
        raise UsageError(f"--out must name a .gif file, got {out}.")
    write_gif(agent_file, env, task, tasks and tasks.absolute(), out.absolute())
    print(f"Wrote {out}")
