"""Without limits: PT-BO, and beside it the output models wherever its bowl explains little.

PT-BO explores more widely and withstands outliers. The output models are more precise near an
optimum, and their policy can jump. Which of these counts is not known in advance.
"""

from typing import Any

import numpy as np

from ptme_gym.agents.auto.data import Data
from ptme_gym.agents.auto.model import Model
from ptme_gym.agents.auto.search import OutputSearch
from ptme_gym.agents.ptbo.fitting import Fit
from ptme_gym.agents.ptbo.search import PTBOSearch
from ptme_gym.agents.search import Batch, Domain, History
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.kinds import Policy

# PT-BO has so many evaluations to itself, which a bowl needs to show its worth.
_ALONE = 300
# It stays alone while the bowl gains this much log likelihood for each evaluation. Where the bowl
# has the problem's true shape it gains 0.5 or more, and elsewhere about 0.3 or less.
_DECISIVE_GAIN = 0.4
# Otherwise the output models make this share of the proposals.
_SHARE = 0.4
# The two policies are compared on so many tasks.
_COMPARED = 256
# It looks for a cliff each time the evaluations have grown by this factor, between these counts.
# A cliff takes so many rows at its brink, and this share of a patch.
_LOOKING_GROWTH, _FIRST_LOOK, _LAST_LOOK, _AT_BRINK = 1.2, 25, 1_000, (5, 0.04)
# This share of the costs must be distinct. A plateau or a stepped score is no cliff to model.
_DISTINCT = 0.8


class SharedSearch(PTBOSearch):
    """Both searches learn from all evaluations, and the more promising policy is the agent's."""

    def __init__(
        self, domain: Domain, history: History, rng: np.random.Generator, outputs: OutputSearch
    ) -> None:
        super().__init__(domain, history, rng)
        self._outputs, self._n_looked = outputs, 0

    @property
    def is_sharing(self) -> bool:
        """Whether the output models now make some of the proposals."""
        return self._shares(self._fit)

    def ask(self, n: int, tasks: Array | None) -> Batch:
        if not self.is_sharing:
            return super().ask(n, tasks)
        first = self.next_in_sequence(n)
        if tasks is None:
            tasks = self.domain.tasks.even(first, n, self.domain.seed)
        solutions, theirs = np.empty((n, self.domain.solution_dim)), self.rng.random(n) < _SHARE
        for ask, rows in ((super().ask, ~theirs), (self._outputs.ask, theirs)):
            if rows.any():
                solutions[rows] = ask(int(rows.sum()), tasks[rows]).solutions
        self.n_drawn = first + n
        return Batch(tasks, solutions)

    def policy(self) -> Policy:
        ours, model = super().policy(), self._final_model()[0]
        if model is None or not self._shares(model.fit):
            return ours
        theirs = self._outputs.policy()
        return theirs if self._expected_gain(ours, theirs) > 0 else ours

    def leaves_for_cliff(self) -> bool:
        """Whether the latest evaluations show a cliff, which PT-BO's smooth models would blur."""
        # Seen from evaluations that crowd on its floor, a bowl's walls look like cliffs too.
        bowl_fails = bool(self._fit and self._fit.bowl and not self._fit.bowl_helps)
        return self._finds_cliff() and bowl_fails

    def state(self) -> dict[str, Any]:
        return {**super().state(), "looked": self._n_looked}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._n_looked = state.get("looked", 0)

    def _finds_cliff(self) -> bool:
        """It looks at fixed counts and with its own generator, so PT-BO is not affected."""
        outputs, last = self._outputs, min(len(self.history), _LAST_LOOK)
        while outputs.parts.cliffs and (
            (count := max(int(_LOOKING_GROWTH * self._n_looked), outputs.opening)) <= last
        ):
            data, self._n_looked = Data.of(self.history, np.arange(count)), count
            costs = data.outputs[~data.failed, 0]
            if len(costs) < _FIRST_LOOK or len(np.unique(costs)) < _DISTINCT * len(costs):
                continue
            with one_thread(scipy=True):
                rng = np.random.default_rng([self.domain.seed, count])
                patch = Model(outputs.tuning, data, outputs.parts).any_patch(rng)
                outputs.tuning, sides = patch.retuned_for_cliff(rng), patch.sides
            if sides and sides.n_at_brink >= max(_AT_BRINK[0], _AT_BRINK[1] * len(patch.data)):
                return True
        return False

    def _shares(self, fit: Fit | None) -> bool:
        if not (fit and fit.bowl and self._outputs.parts.sharing) or len(self.history) <= _ALONE:
            return False
        return fit.guided.evidence - fit.plain.evidence < _DECISIVE_GAIN

    def _expected_gain(self, ours: Policy, theirs: Policy) -> float:
        """Of their policy over ours. Each model favours its own, so both models forecast both."""
        tasks = self.domain.tasks.even(0, _COMPARED, self.domain.seed)
        (kept, deviations), changed = self.forecast(ours, tasks), self.forecast(theirs, tasks)[0]
        twice = np.tile(tasks, (2, 1))
        solutions = self.domain.snap(twice, np.vstack([ours(tasks), theirs(tasks)]))
        found = self._outputs.forecast(twice, solutions, None)
        if found is None or np.isinf(deviations).any():
            return 0.0
        cost_before, cost_after = found[0].reshape(2, -1).mean(axis=1)
        # Outliers mislead the output models. Their errors then are larger, and their say smaller.
        our_error, their_error = np.median(deviations), np.median(found[1])
        say = our_error / their_error if their_error > our_error else 1.0
        return float((changed - kept).mean() + say * (cost_before - cost_after))
