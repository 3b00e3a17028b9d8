"""What a problem asks of a policy besides a good fitness, and the hard tasks that checked it."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.verification import Verification, amount
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.scales import value_text
from ptme_gym.plots.style import plain_number
from ptme_gym.report.weakest import point_columns

# A shared value is read from the policy on so many tasks.
_PROBES = 64
# As many outputs as a reader takes in beside the tasks.
_MAX_MARGINS = 6


def requirements(agent: Agent) -> list[list[str]]:
    """A row for each limited output, linear constraint, shared value and tolerance; or no rows."""
    problem, rows = agent.problem, []
    units = problem.solution_bounds.units | problem.output_spec.units
    for name, (low, high) in problem.output_spec.limits.items():
        ends = [("at least", low), ("at most", high)]
        words = [f"{word} {_end(end)}" for word, end in ends if np.isfinite(end).any()]
        rows.append(["limit", name, f"{' and '.join(words)} {units.get(name, '')}".rstrip()])
    if linear := problem.gym_spaces.linear:
        rows += [["linear constraint", "", linear.describe(row)] for row in range(len(linear))]
    chosen = _shared(agent)
    for name in problem.shared:
        rows.append(["shared", name, f"{chosen.get(name, 'one value')} for all tasks"])
    for name, size in problem.tolerances.given.items():
        text = size if isinstance(size, str) else f"{plain_number(size)} {units.get(name, '')}"
        rows.append(["tolerance", name, f"±{text}".rstrip()])
    return [["kind", "name", "requirement"], *rows] if rows else []


def shared_values(agent: Agent) -> str:
    """The policy's shared values in words, such as "L = 10 µH"; or "" if it has none."""
    return ", ".join(f"{name} = {value}" for name, value in _shared(agent).items())


def hard_task_rows(check: Verification) -> list[list[str]]:
    """A row for each task: how often it was run, and the least margin of each output."""
    spec, margins, limits = check.problem.output_spec, check.margins, check.limits
    results = np.where(
        (margins < 0).any(axis=1), "broken", np.where(check.feasible, "kept", "failed")
    )
    results = np.where(check.n_runs > 0, results, "not run")
    columns = [
        *point_columns(check.problem.task_bounds, check.tasks),
        ["kind", *check.kinds],
        ["runs", *map(str, check.n_runs)],
        ["result", *results],
    ]
    for name in list(spec.limits)[:_MAX_MARGINS]:
        own = [index for index, limit in enumerate(limits) if limit.output == name]
        least = np.fmin.reduce(margins[:, own], axis=1)
        cells = ["" if np.isnan(one) else amount(spec, limits[own[0]], one) for one in least]
        columns.append([f"margin of {name}", *cells])
    if any(check.remarks):
        columns.append(["note", *check.remarks])
    return list(map(list, zip(*columns, strict=True)))


def _shared(agent: Agent) -> dict[str, str]:
    """Each shared value that the policy does hold to one, with its unit."""
    problem, box = agent.problem, agent.problem.solution_bounds
    if not (problem.shared and agent.has_solutions and agent._has_policy):
        return {}
    solutions = agent._solve(problem.task_source.for_tests(_PROBES), strict=False)
    return {
        name: f"{value_text(box, side, solutions[0, side])} {box.units.get(name, '')}".rstrip()
        for side, name in enumerate(box.names)
        if name in problem.shared and not np.ptp(solutions[:, side])
    }


def _end(values: Array) -> str:
    """One end of a limit, which may differ between the entries of a vector."""
    finite = values[np.isfinite(values)]
    lowest, highest = plain_number(finite.min(), 10), plain_number(finite.max(), 10)
    return lowest if lowest == highest else f"(by entry) {lowest} to {highest}"
