"""How many evaluations each agent needs to reach a target that they all share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import differences
from ptme_gym.report.comparison import Comparison, Curve
from ptme_gym.report.measure import Measure

#: A value that is a round number already stays one, whatever its last bits.
_ROUNDING = 1e-9
#: A race for a further decimal of the score would be decided by a handful of test tasks.
_FINEST_SCORE = 1e-3


@dataclass(frozen=True)
class Need:
    """An agent reached a target after more than ``above`` evaluations, and by ``within``."""

    above: int
    within: int


@dataclass(frozen=True)
class Race:
    """A target, and what each agent needed, the quickest first. None is never."""

    target: float
    needs: dict[str, Need | None]
    #: When each run got there, on a scale that keeps only their order.
    arrivals: dict[str, Array]

    @property
    def outrun(self) -> list[str]:
        """The agents that need more evaluations than the first does, and significantly so."""
        tests = differences({agent: -runs for agent, runs in self.arrivals.items()})
        first, winners = next(iter(self.needs)), self.winners
        return [
            one for one in self.needs if one not in winners and tests[first, one].favours(first)
        ]

    @property
    def fewest(self) -> int:
        """The evaluations of the quickest agent."""
        return min(need.within for need in self.needs.values() if need)

    @property
    def winners(self) -> list[str]:
        """The agents that needed no more than that."""
        return [agent for agent, need in self.needs.items() if need and need.within == self.fewest]


def races(comparison: Comparison) -> list[Race]:
    """A race to where each agent but the best ends, the hardest first; none without a curve.

    So the first asks how soon the runner-up's result can be had, and two agents always finish it.
    """
    measure, curves = comparison.measure, comparison.learning_curves()
    if all(len(curve.x) < 2 for curve in curves.values()):
        return []
    ends = np.array([curve.median[-1] for curve in curves.values()])
    targets = dict.fromkeys(round_target(end, ends[0], measure) for end in ends[len(ends) > 1 :])
    return [race(curves, target, measure.sign) for target in targets]


def race(curves: Mapping[str, Curve], target: float, sign: float) -> Race:
    """Each agent's first test from which on its median is at the target or better."""
    needs, gaps = {}, {agent: sign * (curve.y - target) for agent, curve in curves.items()}
    widest = max(np.abs(gap).max() for gap in gaps.values()) or 1.0
    arrivals = {a: np.array([_arrival(run / widest) for run in gap]) for a, gap in gaps.items()}
    for agent, curve in curves.items():
        short = np.flatnonzero(sign * (curve.median - target) < 0)
        first, counts = 1 + short.max(initial=-1), [0, *curve.x.astype(int).tolist()]
        needs[agent] = Need(*counts[first : first + 2]) if first < len(curve.x) else None

    def place(agent: str) -> tuple[float, float]:
        need = needs[agent]
        return need.within if need else math.inf, float(np.median(arrivals[agent]))

    return Race(target, {agent: needs[agent] for agent in sorted(needs, key=place)}, arrivals)


def _arrival(gaps: Array) -> float:
    """When a run passed the target for good, in tests after the last one, from gaps within 1.

    Most runs would tie at one test, so the gaps on either side place them between the tests.
    """
    last, end = int(np.flatnonzero(gaps < 0).max(initial=-1)), len(gaps) - 1
    if last in (-1, end):
        return -gaps[0] - end if last < 0 else -gaps[end]
    return last - end + gaps[last] / (gaps[last] - gaps[last + 1])


def round_target(value: float, leader: float, measure: Measure) -> float:
    """A round number just short of a value, so that a plateau's last noise does not count.

    It is rounded at the second digit of its distance from the best, or else from the leader's.
    """
    top = leader if measure.best is None else measure.best
    gap = abs(top - value)
    if measure.digits is None:
        least = _FINEST_SCORE
    else:
        least = abs(value) * 10.0 ** (1 - measure.digits)
        gap = min(gap, abs(value))  # so that 3.7 is never rounded to 0
    if not (step := max(gap / 10, least)):
        return float(value)
    place = math.floor(math.log10(step) + _ROUNDING)
    steps = math.floor(measure.sign * value / 10.0**place + _ROUNDING)
    rounded = float(f"{int(measure.sign) * steps}e{place}")
    return rounded if measure.sign * (value - rounded) >= 0 else float(value)
