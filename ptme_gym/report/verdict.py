"""Who won, by how much and how surely, in words and as a table."""

from collections.abc import Mapping

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import ALPHA, differences, ranking, seeds_needed, summarize

METRICS = {"inference_score": "inference score", "mr_qd_score": "MR-QD-Score"}


def verdict(scores: Mapping[str, Array], metric: str) -> str:
    """A few sentences on one metric."""
    best, *others = ranking(scores)
    top = float(np.median(scores[best]))
    if not others:
        return f"{best}, the only agent, has a median {METRICS[metric]} of {top:.4f}."
    second, tests = others[0], differences(scores)
    lead = top - float(np.median(scores[second]))
    if lead:
        text = f"{best} has the best median {METRICS[metric]}, {top:.4f}, "
        text += (
            f"ahead of {second} by {lead:.4f}. " if lead >= 5e-5 else f"just ahead of {second}. "
        )
    else:
        text = f"{best} and {second} tie for the best median {METRICS[metric]}, {top:.4f}. "
    if not any(tests[best, other].enough_seeds for other in others):
        return text + (
            "There are too few seeds for any difference to be significant: "
            f"{len(scores)} agents need at least {seeds_needed(len(scores))}."
        )
    unsure = [other for other in others if not tests[best, other].significant]
    if not unsure:
        worst = max(tests[best, other].p for other in others)
        return text + f"Its lead over every other agent is significant (corrected p ≤ {worst:.2g})."
    return text + f"It does not differ significantly (at {ALPHA}) from {', '.join(unsure)}."


def table(scores: Mapping[str, Array]) -> list[list[str]]:
    """A header and a row for each agent, best first."""
    order, tests = ranking(scores), differences(scores)
    rows = [["agent", "seeds", "median", "quartiles", "IQM", "95% interval", "p against best"]]
    for agent in order:
        summary, test = summarize(scores[agent]), tests.get((order[0], agent))
        rows.append(
            [
                agent,
                str(summary.n),
                f"{summary.median:.4f}",
                _span(summary.quartiles),
                f"{summary.iqm:.4f}",
                _span(summary.interval),
                f"{test.p:.2g} {test.stars}" if test else "",
            ]
        )
    return rows


def _span(pair: tuple[float, float] | None) -> str:
    return f"{pair[0]:.4f} to {pair[1]:.4f}" if pair else ""
