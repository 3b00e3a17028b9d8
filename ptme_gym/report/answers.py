"""One run in words: what the policy gains, whether it keeps the limits, and whether to go on."""

from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.files import read_arrays
from ptme_gym.harness.failures import commonest_reasons, reasons_text
from ptme_gym.harness.reference import Gain
from ptme_gym.harness.results import RESULT
from ptme_gym.harness.run_result import feasible_mean
from ptme_gym.harness.statistics import differences
from ptme_gym.harness.verification import counted, restore_verification
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.style import percent, plain_number
from ptme_gym.plots.tasks import describe
from ptme_gym.problem.problem import Problem
from ptme_gym.report.design import shared_values
from ptme_gym.report.limits import LimitReport
from ptme_gym.report.measure import digits_to_tell_apart
from ptme_gym.report.weakest import expected

# Progress is measured from a test at no more than this share of the budget. It is little if it is
# below this share of the policy's lead over its reference.
_EARLIER, _LITTLE = 0.5, 0.01
# A change of a positive fitness within these shares is given as a percentage.
_TELLING = (1e-3, 10.0)
# So many evaluations from each third of a run tell all that a test of their ranks can.
_MAX_COMPARED = 1_000
_UNTESTED = "The policy was not tested, so how good it is has not been measured."


def answers(agent: Agent, folder: Path | None = None) -> list[str]:
    """A paragraph for each question, from the finished run in ``folder`` or the agent alone."""
    result = read_arrays(folder / RESULT, "result") if folder else {}
    problem, test = agent.problem, result.get("test")
    gain = Gain.of(problem, result)
    if agent.evaluations.n_failed == len(agent.evaluations):
        none = "There is no policy yet, since there is no successful evaluation."
        return [f"{none} {_failures(agent)}".rstrip()]
    texts = _gain(problem, gain) if gain else []
    if test is None:
        texts = [_UNTESTED, _forecast(agent)]
    else:
        texts += _means(problem, result, has_gain=bool(gain))
    if test and (n_failed := int(np.isnan(test.get("fitness", [])).sum())):
        texts.append(f"{n_failed:,} of its {len(test['tasks']):,} tests failed.")
    if shared := shared_values(agent):
        texts.append(f"All tasks share {shared}.")
    if problem.output_spec.limits:
        check = restore_verification(problem, result.get("verification"))
        limits = LimitReport(agent, test, check)
        if alarm := limits.alarm():
            texts = [alarm, str(check or ""), limits.answer(), limits.impossible(), *texts]
        else:
            texts += [limits.answer(), str(check or ""), limits.impossible()]
    texts.append(_progress(problem, result, gain) or _progress_of_search(agent))
    return [text for text in (*texts, *_suspects(agent), _failures(agent)) if text]


def _means(problem: Problem, result: dict[str, Any], *, has_gain: bool) -> list[str]:
    """The policy's mean, unless its gain has said that, and the best reachable one."""
    mean, tasks = feasible_mean(result)
    if np.isnan(mean):
        return [] if has_gain else ["The policy is feasible on no test task."]
    texts = []
    if not has_gain:
        (ours,) = _amounts(problem, mean)
        texts.append(f"The policy's mean {problem.output_spec.objective} on {tasks} is {ours}.")
    if result["test"].get("best") is not None:
        ours, best = _amounts(problem, mean, feasible_mean(result, "best")[0])
        texts.append(f"On {tasks}, the best reachable mean is {best}, against the policy's {ours}.")
    return texts


def _suspects(agent: Agent) -> list[str]:
    """A sentence for each result that the policy's models leave out."""
    if not (models := getattr(agent, "_models", None)):
        return []
    agent._policy()  # making it finds them
    problem, record = agent.problem, agent._record
    # Only a result that was told has a plate, and can have been mistyped.
    return [
        f"The models leave out the result {_amounts(problem, record.fitness[row])[0]} as too good "
        f"to be true: evaluation {record.ids[row]}, at "
        f"{describe(problem.task_bounds, record.tasks[row])}. "
        f"{'If it is mistyped, correct it. ' if record.plates[row] else ''}"
        "If it is right, repeat it."
        for row in models.suspects
    ]


def _failures(agent: Agent) -> str:
    record = agent.evaluations
    if not record.n_failed:
        return ""
    reasons = reasons_text([commonest_reasons(record)])
    return f"{record.n_failed:,} of the {len(record):,} evaluations failed. {reasons}"


def _gain(problem: Problem, gain: Gain) -> list[str]:
    """The verdict, and the figures behind it."""
    (ours, theirs), objective = map(float, gain.means), problem.output_spec.objective
    name = "your start" if gain.fixed is None else "the best fixed solution found"
    how = {1: "better", 0: "not clearly better or worse", -1: "worse"}[gain.direction]
    verdict, figures = f"The policy is {how} than {name}", []
    where = " where both are feasible" * (gain.n_shared < gain.n_tasks)
    if gain.direction * problem.reward_sign * (ours - theirs) > 0:
        way, share = "higher" if ours > theirs else "lower", abs(ours - theirs) / (theirs or np.inf)
        change = f"{way} by {_amounts(problem, abs(ours - theirs))[0]}"
        if ours > 0 and _TELLING[0] <= share <= _TELLING[1]:
            change = f"{percent(share)} {way}"
        verdict += f": its mean {objective} is {change}{where}"
    elif gain.direction * np.subtract(*gain.feasible_shares) > 0:
        verdict += f": it is feasible on {'more' if gain.direction > 0 else 'fewer'} tasks"
    if gain.n_shared:
        tasks = f"{counted(gain.n_shared, 'test task')}{where}"
        means = " against ".join(_amounts(problem, ours, theirs))
        figures.append(f"On {tasks}, its mean {objective} is {means}.")
    if gain.n_shared < gain.n_tasks:
        shares = " against ".join(map(percent, gain.feasible_shares))
        figures.append(f"Its feasible share of {gain.n_tasks:,} tasks is {shares}.")
    if gain.fixed is not None:
        figures.append(f"The fixed solution is {describe(problem.solution_bounds, gain.fixed)}.")
    return [f"{verdict}.", " ".join(figures)]


def _forecast(agent: Agent) -> str:
    if not (evidence := expected(agent)):
        return ""
    means, deviations = evidence.columns.values()
    name, (mean,) = agent.problem.output_spec.objective, _amounts(agent.problem, means.mean())
    spread = plain_number(float(np.median(deviations)), 2)
    return f"The agent itself expects a mean {name} of {mean}, give or take {spread} on a task."


def _progress(problem: Problem, result: dict[str, Any], gain: Gain | None) -> str:
    """By the last test and an earlier one, task by task, or "" if they cannot tell."""
    curve = result.get("curve") or {}
    if "task_fitness" not in curve or not curve["task_feasible"][-1].any():
        return ""
    counts, fitness = curve["evaluations"].astype(int), curve["task_fitness"]
    is_earlier = (counts <= _EARLIER * counts[-1]) & ~np.isnan(fitness).all(axis=1)
    if not is_earlier.any():
        return ""
    pair = [-1, np.flatnonzero(is_earlier)[-1]]
    step = Gain.between(problem, fitness[pair], curve["task_feasible"][pair] == 1)
    changes = []
    if step.n_shared:
        now, before = _amounts(problem, *step.means)
        tasks = f" on {counted(step.n_shared, 'task')}"
        tasks *= step.n_shared < len(result["test"]["tasks"])
        changes.append(
            f"its mean {problem.output_spec.objective}{tasks} went from {before} to {now}"
        )
    if step.n_shared < step.n_tasks:
        now, before = map(percent, step.feasible_shares)
        changes.append(f"its feasible share went from {before} to {now}")
    figures = f"from {counts[pair[1]]:,} to {counts[-1]:,} evaluations {', and '.join(changes)}"
    whole = abs(gain.lead) if gain else np.ptp(curve["mean_fitness"])
    if abs(step.lead) <= _LITTLE * whole and step.n_shared > 1:
        state = "is improving by little now" if step.direction > 0 else "has levelled off"
        return f"It {state}: {figures}. More budget would probably gain little."
    if step.direction > 0:
        return f"It is still improving: {figures}. More budget would probably pay."
    if step.lead > 0 or step.n_shared <= 1:
        return f"It may still be improving: {figures}. These tests cannot tell that from chance."
    return f"It is not clearly improving: {figures}. More budget may not pay."


def _progress_of_search(agent: Agent) -> str:
    """Without two tests, by the last third of the evaluations against the third before."""
    ranked = agent._history().fitness
    count = len(ranked) // 3
    step = 1 + count // _MAX_COMPARED
    thirds = {"last": ranked[-count::step], "before": ranked[-2 * count : -count : step]}
    if not count or not (test := differences(thirds)["last", "before"]).enough_seeds:
        return "There are too few evaluations to tell whether it is still improving."
    if test.favours("last"):
        return (
            f"The search is still improving: its last {count:,} evaluations beat the {count:,} "
            "before them. More evaluations would probably pay."
        )
    return (
        f"Whether it is still improving is unclear. The last {count:,} evaluations do not clearly "
        f"beat the {count:,} before them, but a search also explores, which hides small gains."
    )


def _amounts(problem: Problem, *values: float) -> list[str]:
    """Values of the fitness with their unit, and with the digits that tell them apart."""
    unit = problem.output_spec.units.get(problem.output_spec.objective, "")
    return [f"{plain_number(v, digits_to_tell_apart(values))} {unit}".rstrip() for v in values]
