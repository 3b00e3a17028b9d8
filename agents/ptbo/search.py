"""PT-BO, from top to bottom.

1. Tasks follow a Sobol sequence. The first solutions are spread evenly (``opening.py``).
2. Two models are fitted to the costs (``fitting.py``): a bowl whose floor moves with the task, and
   a Gaussian process that assumes no shape. A second process takes the bowl as its mean, and the
   bowl *helps* if that one explains the costs better.
3. While it helps, most proposals are random steps from the bowl's centre. The others minimise a
   lower confidence bound of the plain process (``acquisition.py``).
4. The policy is a network fitted to the minima of an upper confidence bound, on many tasks.

``parts.py`` names the refinements.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo import limits, opening, repeats
from ptme_gym.agents.ptbo.acquisition import FAILURE_KAPPA, Aims, minimise, unless_unproven
from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.findings import Findings, TriedSpan, examine
from ptme_gym.agents.ptbo.fitting import Fit, refit
from ptme_gym.agents.ptbo.forecast import Forecast
from ptme_gym.agents.ptbo.model import CHUNK, Model, Posterior
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.region import Region, data_of
from ptme_gym.agents.search import Batch, Domain, History, Search
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.kinds import Policy
from ptme_gym.spaces.cells import squared_distances
from ptme_gym.spaces.tasks import sobol_rows

# A batch of learn() is this share of the evaluations so far, and at least so many.
_BATCH_SHARE, _MIN_BATCH = 1 / 10, 4
# However small the batches, the model is refitted only when this share of the evaluations is new.
_REFIT_SHARE = 1 / 25
# After a warm start, this many proposals for each solution value stay near it.
_WARM_PROPOSALS = 4
# The bowl's share of the proposals while it helps, and while it does not.
_BOWL_SHARE, _IDLE_BOWL_SHARE = 0.7, 0.15
# Of so many steps from the bowl's centre, the one least likely to fail is taken.
_TRIES = 4
# The deviation of the logarithm of a step's length. Without it the steps could never grow.
_JITTER = 0.3
# The others subtract so many deviations on average. Each draws its own number, so that proposals
# for one task differ.
_EXPLORATION = 1.0
# This share of them starts far from the best, to find another basin. It is reached at so many
# evaluations for each dimension; till then the rest explore enough.
_DISTANT_SHARE, _DISTANT_FROM = 0.25, 30
# This share stays in a trust region, from so many solution values up, and less by the square below.
# With many values the lowest bound in the box is always an untried corner.
_LOCAL_SHARE, _MANY_VALUES = 0.7, 20
# An integer is shaken by this share of a step, or the search would keep to one value.
_SHAKE = 0.3
# With fewer successes than this the policy is the best of them, for want of a model.
_MIN_MODELLED = 4
# The policy adds this many deviations to the cost, and so keeps near what has been tried.
_PESSIMISM = 0.5
# The model is searched on so many tasks for each evaluation, within these limits. If the bowl
# carries the shape, half of the most are enough.
_SEARCHED_EACH, _MIN_SEARCHED, _MAX_SEARCHED = 4, 256, 1_024
# The network learns from so many: enough to follow a wiggly start or bowl.
_EXAMPLES = 16_384
# A rough model needs no exact copy: the network trains so many steps for each evaluation.
_STEPS_EACH, _MIN_STEPS, _MAX_STEPS = 5, 400, 2_500
# Tell apart the random streams that do not depend on what was asked before.
_FITTING, _POLICY = range(2)


class PTBOSearch(Search):
    """Parametric-task Bayesian optimisation. It reads the record, whoever proposed its rows."""

    #: An ablation sets its own.
    parts = Parts()

    def __init__(self, domain: Domain, history: History, rng: np.random.Generator) -> None:
        super().__init__(domain, history, rng)
        limits.check_dimensions(domain.task_dim, domain.solution_dim)
        self._fit: Fit | None = None
        self._n_warm = 0
        #: What the user should know of the evaluations that the latest policy came from.
        self.findings = Findings()
        # These follow from the above and the evaluations.
        self._model: Model | None = None
        self._final: tuple[int, Model | None, Findings] | None = None
        self._forecast: Forecast | None = None

    def batch_size(self) -> int:
        count = len(self.history)
        return min(max(_MIN_BATCH, int(_BATCH_SHARE * count)), limits.MAX_BUDGET - count)

    def check_total(self, total: int) -> None:
        limits.check_total(total)

    # ---- Proposals

    def ask(self, n: int, tasks: Array | None) -> Batch:
        domain, known, rng = self.domain, self.history(), self.rng
        limits.check_total(len(known) + n)
        first = self.next_in_sequence(n)
        even = sobol_rows(first, n, domain.task_dim + domain.solution_dim, domain.seed)
        even_tasks, even_points = np.hsplit(even, [domain.task_dim])

        with one_thread(scipy=True):
            data = self._data(len(known)) if np.isfinite(known.fitness).any() else None
            model = self._search_model() if data and opening.is_over(data) else None
            anchors = self._anchors(data, model, n) if data else np.full(n, -1)
            near = anchors >= 0
            if tasks is None:
                tasks = domain.tasks.place(even_tasks).copy()
                if data:
                    tasks[near] = opening.tasks_near(data.tasks[anchors[near]], tasks[near])
                tasks = domain.snap_tasks(tasks)
            region = Region.of(domain, tasks, data)
            if model:
                points = self._propose(model, region)
            else:
                points = opening.scatter(even_points, first, region, self.parts, rng)
            if data and near.any():
                points[near] = opening.points_near(data.points[anchors[near]], region[near], rng)
        return Batch(tasks, repeats.untried(region.solutions(points), region, known, rng))

    def follow(self, task: Array, solution: Array) -> None:
        # The best row of a log told to a new agent has had its turn, or it would have one each day.
        spent = 0 if self.n_drawn else len(self.history) - 1
        self._n_warm = max(0, _WARM_PROPOSALS * self.domain.solution_dim - spent)

    def _anchors(self, data: Data, model: Model | None, n: int) -> Array:
        """For each proposal the row of ``data`` to stay near: a rare hit, a warm start, or -1."""
        is_open = model is None and self.parts.rare_hits
        anchors = opening.rare_hits(data, n, self.rng) if is_open else np.full(n, -1)
        if self._n_warm:
            rows = np.flatnonzero(self.rng.random(n) < opening.NEAR_SHARE)[: self._n_warm]
            anchors[rows] = data.ranks.argmin()
            self._n_warm -= len(rows)
        return anchors

    def _propose(self, model: Model, region: Region) -> Array:
        """A point for each task: the bowl's choice, or the plain process's."""
        parts, rng, fit, points = self.parts, self.rng, model.fit.bowl, np.empty_like(region.low)
        share = _IDLE_BOWL_SHARE * parts.centre_trials
        share = _BOWL_SHARE * parts.centre_steps if model.fit.bowl_helps else share
        bowls = rng.random(len(region)) < (share if fit and parts.bowl else 0.0)
        if fit and model.fit.bowl_helps:
            rows = np.flatnonzero(bowls)
            for chunk in (rows[start : start + CHUNK] for start in range(0, len(rows), CHUNK)):
                points[chunk] = self._step_from_centre(model, fit.bowl, region[chunk])
        else:  # if the bowl is right after all, the plain process learns that from these
            points[bowls] = model.centres(region.tasks[bowls])
        if n := int((~bowls).sum()):
            points[~bowls] = minimise(model, model.plain, region[~bowls], self._aims(model, n), rng)
        return region.project(points + _SHAKE * self.domain.steps * rng.normal(size=points.shape))

    def _step_from_centre(self, model: Model, bowl: Bowl, region: Region) -> Array:
        """Steps in the bowl's shape, about as far from its centre as an elite lies from its own."""
        data, axes, rng, n = model.data, bowl.axes(), self.rng, len(region)
        rows = rng.permuted(data.elites(region.tasks), axis=1)[:, 0]
        if self._centre_is_open(model, region):
            both = region.tasks, data.tasks[rows]
            centres, theirs = (region.project(model.centres(tasks)) for tasks in both)
        else:
            around = Region.of(self.domain, np.vstack([region.tasks, data.tasks[rows]]), data)
            found = minimise(model, model.best, around, Aims.best(2 * n), rng)
            centres, theirs = np.split(found, 2)
        offsets = (data.points[rows] - theirs) @ axes.T
        radii = np.sqrt((offsets**2).mean(axis=1)) * rng.lognormal(0.0, _JITTER, n)
        steps = radii[:, None] * rng.normal(size=(_TRIES, *offsets.shape)) @ np.linalg.inv(axes).T
        region, posterior = region.pinned(centres), Posterior(model, model.best, region.tasks)
        tries = np.array([region.project(centres + step) for step in steps])
        safest = np.argmin([posterior.risk(at, FAILURE_KAPPA)[0] for at in tries], axis=0)
        return tries[safest, np.arange(n)]

    def _centre_is_open(self, model: Model, region: Region) -> bool:
        """Whether the bowl's centre is its best point. Labels and constraints can rule it out."""
        return region.is_box and not (self.domain.choices or model.limits)

    def _aims(self, model: Model, n: int) -> Aims:
        parts, rng, dim = self.parts, self.rng, self.domain.solution_dim
        progress = min(1.0, model.fit.count / (_DISTANT_FROM * (self.domain.task_dim + dim)))
        kappa = -rng.exponential(_EXPLORATION, n)
        distant = rng.random(n) < _DISTANT_SHARE * progress * parts.distant_starts
        share = _LOCAL_SHARE * min(1.0, dim / _MANY_VALUES) ** 2 * parts.trust_region
        local = ~distant & (rng.random(n) < share)
        return Aims(kappa, distant, np.where(local, rng.lognormal(0.0, _JITTER, n), np.inf))

    # ---- The model

    def _data(self, count: int, without: Any = ()) -> Data:
        return data_of(self.domain, self.history, count, without, self.parts.penalties)

    def _fitted(self, data: Data, old: Fit | None) -> Model:
        # Since a file was stored, another rule for penalties may have set other rows apart.
        if not old or old.count != data.count or (old.bowl and len(old.bowl.left_out) != len(data)):
            rng = np.random.default_rng([self.domain.seed, _FITTING, data.count])
            old = refit(old, data, self.parts, rng)
        return Model(old, data, self.parts)

    def _model_of(self, count: int) -> Model:
        if self._model is None or self._model.fit.count != count:
            self._model = self._fitted(self._data(count), self._fit)
        return self._model

    def _search_model(self) -> Model:
        """It believes a suspect result, and so proposes near it, which puts it to the test."""
        count = len(self.history)
        if self._fit and count - self._fit.count < _REFIT_SHARE * self._fit.count:
            count = self._fit.count
        self._fit = self._model_of(count).fit
        return self._model_of(count)

    def _final_model(self) -> tuple[Model | None, Findings]:
        """The model of all evaluations but the suspects. The search does not take it over."""
        count = len(self.history)
        if self._final is None or self._final[0] != count:
            data, model = self._data(count), None
            findings = examine(self.domain, self.history)
            if findings.suspects:
                model = self._fitted(self._data(count, findings.suspects), None)
            elif len(data) >= _MIN_MODELLED and len(data.hits):
                model = self._model_of(count)
            self._final = count, model, findings
        return self._final[1:]

    # ---- The policy

    def policy(self) -> Policy:
        rng = np.random.default_rng([self.domain.seed, _POLICY])
        tasks = self.domain.snap_tasks(self.domain.tasks.even(0, _EXAMPLES, self.domain.seed))
        with one_thread(scipy=True):
            model, self.findings = self._final_model()
            solutions = self.best_solutions(tasks, rng)
        # Errors count most where the valley is narrow.
        bowl = model.fit.bowl if model and model.fit.bowl_helps else None
        whitening = bowl.bowl.axes().T if bowl else np.eye(self.domain.solution_dim)
        steps = min(max(_STEPS_EACH * len(self.history) * bool(model), _MIN_STEPS), _MAX_STEPS)
        return fit_policy(
            tasks, solutions, seed=rng, steps=steps, robust=True, whitening=whitening, shuffle=False
        )

    def best_solutions(self, tasks: Array, rng: np.random.Generator) -> Array:
        """The model's best unit solution for each task. The first tasks must be evenly spread."""
        model, findings = self._final_model()
        data = model.data if model else self._data(len(self.history))
        region = Region.of(self.domain, tasks, data)
        if model is None:
            is_flat = len(data) > 1 and not len(data.hits)
            return region.solutions(np.where(is_flat, 0.5, data.points[data.ranks.argmin()]))
        region = region.within(data.points.min(axis=0), data.points.max(axis=0))
        if findings.unvaried:
            region = replace(region, confine=TriedSpan(data).project)
        most = _MAX_SEARCHED // 2 if model.fit.bowl_helps else _MAX_SEARCHED
        searched = region[: min(max(_SEARCHED_EACH * data.count, _MIN_SEARCHED), most)]
        aims = Aims.best(len(searched), _PESSIMISM * self.parts.pessimism, safe=True)
        points = minimise(model, model.best, searched, aims, rng)
        # Every other task copies the nearest searched one, moving along with the bowl's centre.
        chunks = np.array_split(tasks, 1 + len(tasks) // len(searched))
        nearest = np.concatenate([squared_distances(c, searched.tasks).argmin(1) for c in chunks])
        moves = np.zeros(1)
        if model.fit.bowl_helps and self._centre_is_open(model, region):
            centres = region.project(model.centres(tasks))
            moves = model.best.process.trend.gain * (centres - centres[nearest])
            if self.parts.centre_default:
                legal = searched.solutions(centres[: len(searched)]) - searched.shift
                points = unless_unproven(model, searched, points, legal)
        solutions = region.solutions(region.project(points[nearest] + moves))
        return repeats.unless_beaten(solutions, tasks, self.history())

    def forecast(self, policy: Policy, tasks: Array) -> tuple[Array, Array]:
        """The mean and deviation of the objective that a policy gets, with higher better."""
        with one_thread(scipy=True):
            model, findings = self._final_model()
            if not (model and model.fit.bowl and opening.is_over(model.data)):
                data = self._data(len(self.history))
                mean = -(data.zero + data.unit * data.costs.mean())
                return np.full(len(tasks), mean), np.full(len(tasks), np.inf)
            last = self._forecast
            if last is None or last.model is not model or last.policy is not policy:
                last = self._forecast = Forecast(model, self.domain, policy)
            means, deviations = last(tasks)
        data = model.data
        return -(data.zero + data.unit * means), np.hypot(data.unit * deviations, findings.drift)

    def diagnostics(self) -> dict[str, float]:
        if self._fit is None or self._fit.bowl is None:
            return {}
        return {
            "search/bowl_helps": float(self._fit.bowl_helps),
            "search/bowl_waves": len(self._fit.bowl.bowl.owners),
        }

    def state(self) -> dict[str, Any]:
        fit, findings = self._fit and asdict(self._fit), asdict(self.findings)
        return {"model": fit, "findings": findings, "drawn": self.n_drawn, "warm": self._n_warm}

    def restore(self, state: dict[str, Any]) -> None:
        # The fit of a format 2 file referred to constants, and is made anew from the record.
        self._fit = Fit.restored(state["model"]) if state.get("model") else None
        self.n_drawn, self._n_warm = state["drawn"], state.get("warm", 0)
        self.findings = Findings(**state.get("findings", {}))
