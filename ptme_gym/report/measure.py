"""What agents are compared by: a score from 0 to 1, or fitness in its own units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import ranking
from ptme_gym.plots.style import plain_number

#: Scores are written to so many places, and differences below that are not drawn.
SCORE_DECIMALS = 4
#: Fitness is written with at least and at most so many digits.
_DIGITS = (4, 9)


def digits_to_tell_apart(values: Any) -> int:
    """How many significant digits show the differences between some values."""
    marks = np.unique([value for value in values if math.isfinite(value)])
    sizes = np.maximum(np.abs(marks[:-1]), np.abs(marks[1:]))
    needed = math.ceil(np.log10((sizes / np.diff(marks)).max(initial=1.0))) + 1
    return int(np.clip(needed, *_DIGITS))


@dataclass(frozen=True)
class Measure:
    """A column of ``results.csv``, and how to read and write it."""

    column: str
    name: str
    #: 1 where higher is better, and -1 where lower is.
    sign: float = 1.0
    #: The best that any policy can reach, if that is known.
    best: float | None = None
    #: The significant digits of a fitness. None for a score.
    digits: int | None = None

    @classmethod
    def of_fitness(
        cls, values: Mapping[str, Array], minimize: bool, best: float | None
    ) -> "Measure":
        """Mean fitness, with enough digits to tell the agents apart and from the best."""
        marks = [*map(np.median, values.values()), *([] if best is None else [best])]
        digits = digits_to_tell_apart(marks)
        return cls("mean_fitness", "mean fitness", -1.0 if minimize else 1.0, best, digits)

    @property
    def is_score(self) -> bool:
        return self.digits is None

    @property
    def label(self) -> str:
        """The name, and for a fitness its direction."""
        better = "higher" if self.sign > 0 else "lower"
        return self.name if self.is_score else f"{self.name} ({better} is better)"

    @property
    def shows_regret(self) -> bool:
        """Whether the distance from the best says more than the value itself."""
        return not self.is_score and bool(self.best)

    def text(self, value: float) -> str:
        """A value as tables give it."""
        if self.digits is None:
            return f"{value:.{SCORE_DECIMALS}f}"
        return plain_number(float(value), self.digits)

    def regret(self, values: Array | float) -> Array:
        """How far values fall short of the best."""
        return self.sign * (np.asarray(self.best, float) - values)

    def oriented(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Each agent's values, turned so that higher is better."""
        return {agent: self.sign * runs for agent, runs in values.items()}

    def ranking(self, values: Mapping[str, Array]) -> list[str]:
        """The agents, from the best median to the worst."""
        return ranking(self.oriented(values))


INFERENCE = Measure("inference_score", "inference score", best=1.0)
COVERAGE = Measure("mr_qd_score", "MR-QD-Score")
