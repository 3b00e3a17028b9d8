"""How many evaluations each agent needs to reach a target that they all share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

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
    needs = {}
    for agent, curve in curves.items():
        short = np.flatnonzero(sign * (curve.median - target) < 0)
        first, counts = 1 + short.max(initial=-1), [0, *curve.x.astype(int).tolist()]
        needs[agent] = Need(*counts[first : first + 2]) if first < len(curve.x) else None
    order = sorted(needs.items(), key=lambda item: item[1].within if item[1] else math.inf)
    return Race(target, dict(order))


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
