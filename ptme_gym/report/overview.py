"""One summary across the problems of a study."""

from functools import cached_property
from math import isclose

from ptme_gym.core.checks import Array
from ptme_gym.harness.aggregates import (
    Estimate,
    difference,
    has_intervals,
    mean_ranks,
    probability_of_improvement,
)
from ptme_gym.harness.statistics import Difference
from ptme_gym.report.comparison import Comparison
from ptme_gym.report.tables import Table, p_text
from ptme_gym.report.targets import races
from ptme_gym.report.verdict import and_list, may_be_chance, need_text, target_text


class Overview:
    """The tested problems, and the agents that have a run on each of them."""

    def __init__(self, comparisons: list[Comparison]) -> None:
        self.problems = [one for one in comparisons if one.is_tested]
        seen = dict.fromkeys(agent for one in self.problems for agent in one.finals)
        self._scores = {
            agent: [one.measure.sign * one.finals[agent] for one in self.problems]
            for agent in seen
            if all(agent in one.finals for one in self.problems)
        }
        self._left_out = [agent for agent in seen if agent not in self._scores]

    @property
    def exists(self) -> bool:
        """Whether there are several problems, and several agents to compare across them."""
        return len(self.problems) > 1 and len(self._scores) > 1

    @cached_property
    def ranks(self) -> dict[str, Estimate]:
        """Each agent's mean rank, best first."""
        return dict(sorted(mean_ranks(self._scores).items(), key=lambda item: float(item[1].value)))

    def findings(self) -> list[str]:
        """The answer, and what limits it."""
        (best, rank), (second, _) = list(self.ranks.items())[:2]
        where = f"over these {len(self.problems)} problems"
        place = f"a mean rank of {rank.value:.1f} among {len(self.ranks)} agents"
        chance = self._text(self._chance(best, second))
        odds = f"A run of {best} beats one of {second} with probability {chance}"
        unsure = [agent for agent, test in self._tests.items() if not test.favours(best)]
        if level := [agent for agent in unsure if isclose(self.ranks[agent].value, rank.value)]:
            text = f"{and_list([best, *level])} end level {where}, with {place}."
            if behind := [agent for agent in unsure if agent not in level]:
                text += f" The lead of {best} over {and_list(behind)} may be chance."
        elif unsure:
            text = f"{best} has {place} {where}, but {may_be_chance(unsure)}."
        else:
            text = f"{best} does best {where}, with {place}."
            firsts = [race.winners for one in self.problems for race in races(one)[:1]]
            if wins := sum(best in winners for winners in firsts):
                text += f" Its median is first or joint first to the target on {wins} of them."
        texts = [
            text,
            odds + ", which does not show that it is better" * (second in unsure) + ".",
            "Each problem is also tested by itself. Among many, one may show a lead by chance.",
        ]
        if self._left_out:
            texts.append(f"Left out, for lack of runs on some problem: {and_list(self._left_out)}.")
        return texts

    def standings(self) -> Table:
        """For each agent: its mean rank, and the chance that the first beats it."""
        best = next(iter(self.ranks))
        rows = [["agent", "mean rank", f"P({best} is better)", "p"]]
        for agent, rank in self.ranks.items():
            test = self._tests.get(agent)
            cells = (
                [self._text(self._chance(best, agent)), p_text(test, agent)] if test else [""] * 2
            )
            rows.append([agent, self._text(rank, decimals=1), *cells])
        return rows

    def chances(self) -> Table:
        """The probability of improvement of each row's agent over each column's."""
        return [["agent", *self.ranks]] + [
            [
                one,
                *(
                    "" if one == other else self._text(self._chance(one, other))
                    for other in self.ranks
                ),
            ]
            for one in self.ranks
        ]

    def needs(self) -> Table:
        """The evaluations to each problem's target, or no rows if no problem has a curve."""
        rows = [
            [one.env, target_text(race, one.measure), *(need_text(race, a) for a in self.ranks)]
            for one in self.problems
            for race in races(one)[:1]
        ]
        return [["problem", "target", *self.ranks], *rows] if rows else []

    def regrets(self) -> dict[str, list[Array]]:
        """Each agent's final runs on each problem, where 0 is the best and 1 is poor."""
        each = [_relative_regrets(one) for one in self.problems]
        return {agent: [one[agent] for one in each] for agent in self.ranks}

    @cached_property
    def _tests(self) -> dict[str, Difference]:
        """Each agent's test against the first."""
        best, *others = self.ranks
        return {agent: difference(self._scores, best, agent) for agent in others}

    def _chance(self, first: str, second: str) -> Estimate:
        return probability_of_improvement(self._scores[first], self._scores[second])

    def _text(self, estimate: Estimate, decimals: int = 2) -> str:
        value, low, high = (
            f"{x:.{decimals}f}" for x in (estimate.value, estimate.low, estimate.high)
        )
        is_known = all(map(has_intervals, self._scores.values()))
        return f"{value} ({low} to {high})" if is_known else value


def _relative_regrets(comparison: Comparison) -> dict[str, Array]:
    """1 minus the score of each run.

    A fitness is scaled from its optimum, or else the best run, to the poorest median at any test.
    """
    measure = comparison.measure
    finals = measure.oriented(comparison.finals)
    if measure.is_score:
        return {agent: 1 - runs for agent, runs in finals.items()}
    reached = max(runs.max() for runs in finals.values())
    top = reached if measure.best is None else measure.sign * measure.best
    poorest = min((measure.sign * c.median).min() for c in comparison.learning_curves().values())
    span = top - poorest if top > poorest else 1.0
    return {agent: (top - runs) / span for agent, runs in finals.items()}
