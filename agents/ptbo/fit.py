"""Bring the kernels and the bowl up to date with the evaluations."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.bowl_fit import BowlFit
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.guide import Guide
from ptme_gym.agents.ptbo.model import Model
from ptme_gym.agents.ptbo.tuning import Tuning

# Kernels are fitted each time the evaluations grow by this share, and at most so often in a row.
_TUNING_GROWTH, _MOST_FITS = 1 / 7, 5
# A shape of the cost is fitted further while it is within this log likelihood of a smooth cost. Any
# other gets a new chance each time the evaluations grow by this factor.
_HOPE, _RETRY_GROWTH = 40.0, 1.4


@dataclass(frozen=True)
class Fit:
    """All that has been learnt from the evaluations, besides those themselves.

    Attributes:
        gains: As on the latest ``Patch``, for the shapes that there is hope for.
        unexplained: The mean of the latest patches' shares.
        n_tuned: How many evaluations there were when the kernels were last fitted.
        n_retried: The same for the last time that all shapes were tried.
        n_guided: The same for the bowl's last fit, which comes four times as often as the kernels'.
    """

    tuning: Tuning
    bowl: BowlFit | None = None
    gains: dict[str, float] = field(default_factory=dict)
    unexplained: float = 0.0
    n_tuned: int = 0
    n_retried: int = 0
    n_guided: int = 0

    def updated(
        self, space: Space, data: Data, n_doubted: int, rng: np.random.Generator, is_final: bool
    ) -> tuple[Self, Model]:
        """The next fit, and the model that it gives."""
        fit, count = self, len(data)
        n_fits = min(int((count - fit.n_tuned) / (_TUNING_GROWTH * fit.n_tuned + 1)), _MOST_FITS)
        is_retry = n_fits > 0 and count >= _RETRY_GROWTH * fit.n_retried
        hopeful = ["bowl", "step"] if is_retry else list(fit.gains)
        guide = None
        has_bowl = "bowl" in (hopeful if n_fits or is_final else fit.helpful)
        for _ in range(max(n_fits, 1) if has_bowl else 0):
            is_due = n_fits or is_final or count - fit.n_guided > _TUNING_GROWTH * count / 4
            guide = Guide.of(space, data, fit.bowl, is_retry, rng if is_due else None)
            if is_due:
                fit = replace(fit, bowl=guide.found.fit if guide else None, n_guided=count)
        model = Model(space, data, fit.tuning, guide, hopeful, n_doubted, space.is_thorough)
        for _ in range(n_fits):
            patch = model.any_patch(rng)
            fit = replace(
                fit,
                tuning=patch.retuned(rng),
                gains={name: gain for name, gain in patch.gains.items() if gain > -_HOPE},
                unexplained=(2 * fit.unexplained + patch.unexplained) / 3,
                n_tuned=count,
                n_retried=count if is_retry else fit.n_retried,
            )
            model = replace(model, tuning=fit.tuning)
        return fit, replace(model, shapes=hopeful if is_final else fit.helpful, is_final=is_final)

    @property
    def helpful(self) -> list[str]:
        """The shapes that were likelier than a smooth cost."""
        return [name for name, gain in self.gains.items() if gain > 0]

    def state(self) -> dict[str, Any]:
        return vars(self) | {"tuning": self.tuning.state(), "bowl": self.bowl and asdict(self.bowl)}

    @classmethod
    def restored(cls, space: Space, state: dict[str, Any]) -> Self:
        bowl = state["bowl"] and BowlFit(**state["bowl"] | {"bowl": Bowl(**state["bowl"]["bowl"])})
        tuning = Tuning.restored(space.layout, state["tuning"])
        return replace(cls(**state), tuning=tuning, bowl=bowl)
