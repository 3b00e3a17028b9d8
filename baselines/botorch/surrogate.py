"""All that touches BoTorch: fit Gaussian processes, and search them task by task."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, PosteriorMean, UpperConfidenceBound
from botorch.acquisition.analytic import LogProbabilityOfFeasibility
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import gen_candidates_scipy
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import OwnGlobalRandom, one_thread, one_torch_thread

Parameters = dict[str, Array]

#: L-BFGS-B's iterations for one fit, which starts from the last, and for one candidate.
_FIT_ITERATIONS, _SEARCH_ITERATIONS = 60, 50
#: How many points the model predicts at once, to bound the memory.
_CHUNK = 1_024
#: The noise variance as a fit begins, and its log-normal prior, which is wider than BoTorch's own.
_FIRST_NOISE, _NOISE_PRIOR = 1e-3, (-4.0, 2.0)
#: A climb along a limit's steep wall stops short, so the first one sees it so much lower.
_LOW_WALL = 0.003
#: What the square of the distance past a linear constraint costs in the search. Projection takes
#: the rest of the way. BoTorch's own linear constraints would climb from one start at a time.
_LINEAR_PENALTY = 1e3


@contextmanager
def contained(seed: int) -> Iterator[None]:
    """BoTorch on one thread and a seed of its own, without its notes on retries and jitter."""
    with (
        OwnGlobalRandom(seed).swapped(),
        one_torch_thread(),
        one_thread(scipy=True),
        warnings.catch_warnings(record=True),  # it resets the filters, so none would hold
    ):
        warnings.simplefilter("ignore")
        yield


class Surrogate:
    """A Gaussian process for each column of ``values``, over points of a task and a solution.

    The values have a deviation of about 1. Use it inside ``contained``.
    """

    def __init__(
        self,
        domain: Domain,
        points: Array,
        values: Array,
        least_noise: float,
        parameters: Parameters | None,
    ) -> None:
        #: What is subtracted from each column.
        self.levels = values.mean(axis=0)
        data = torch.tensor(points), torch.tensor(values - self.levels)
        batch = SingleTaskGP.get_batch_dimensions(*data)[1]
        likelihood = GaussianLikelihood(
            noise_prior=LogNormalPrior(*_NOISE_PRIOR),
            noise_constraint=GreaterThan(least_noise),
            batch_shape=batch,
        )
        options: dict[str, Any] = {"likelihood": likelihood, "outcome_transform": None}
        choices = [*domain.task_choices, *(domain.task_dim + np.array(c) for c in domain.choices)]
        if choices:
            self.model = MixedSingleTaskGP(*data, np.concatenate(choices).tolist(), **options)
        else:
            kernel = get_covar_module_with_dim_scaled_prior(points.shape[1], batch)
            scaled = ScaleKernel(kernel, batch_shape=batch)
            self.model = SingleTaskGP(*data, covar_module=scaled, **options)
        for name, parameter in self.model.named_parameters():
            if parameters and np.size(parameters.get(name, ())) == parameter.numel():
                parameter.data = torch.tensor(parameters[name]).reshape(parameter.shape)
        self.model.eval()

    def fit(self) -> tuple[Parameters, float]:
        """Fit the hyper-parameters; if every attempt fails, they stay. Return them, and the log of
        the marginal likelihood.
        """
        model = self.model
        model.likelihood.noise = _FIRST_NOISE  # from its floor it could never rise again
        likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
        with suppress(ModelFittingError):
            fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": _FIT_ITERATIONS}})
        with torch.no_grad():
            each = likelihood(model.train()(*model.train_inputs), model.train_targets).sum()
        fitted = {name: value.detach().numpy().copy() for name, value in model.named_parameters()}
        return fitted, float(each) * model.eval().train_targets.shape[-1]

    def mean(self, points: Array) -> Array:
        """The posterior mean of each column."""
        with torch.no_grad():
            return self.model.posterior(torch.tensor(points)).mean.numpy() + self.levels


class Acquisition(AcquisitionFunction):
    """The objective's ``mean + sqrt(beta) * deviation``, plus the log of the chance to be feasible.

    Args:
        margins: How far below 0 each column of the limits must lie.
    """

    def __init__(
        self,
        domain: Domain,
        objective: Surrogate,
        limits: Surrogate | None = None,
        *,
        beta: float,
        margins: Array | float = 0.0,
    ) -> None:
        super().__init__(model := objective.model)
        self._domain, self._wall, self._chance = domain, 1.0, None
        self._bound = UpperConfidenceBound(model, beta) if beta else PosteriorMean(model)
        if limits:
            ends: dict[int, Any] = {
                at: (None, float(end)) for at, end in enumerate(-limits.levels - margins)
            }
            self._chance = LogProbabilityOfFeasibility(limits.model, ends)

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        value = self._bound(X).reshape(len(X))
        if self._chance is not None:
            value = value + self._wall * self._chance(X).reshape(len(X))
        if (linear := self._domain.linear) is None:
            return value
        sums = X[:, 0] @ torch.tensor(np.hstack([linear.task_matrix, linear.solution_matrix]).T)
        excess = sums - sums.clamp(torch.tensor(linear.low), torch.tensor(linear.high))
        lengths = np.linalg.norm(linear.solution_matrix, axis=1)
        distances = excess / torch.tensor(np.where(lengths > 0, lengths, np.inf))
        return value - _LINEAR_PENALTY * (distances**2).sum(dim=1)

    def best_solutions(self, tasks: Array, raw: Array, restarts: int) -> Array:
        """For each task, the best solution found by climbing from the best of its raw solutions.

        This is ``optimize_acqf``'s method with the task and the labels as fixed features, for all
        tasks at once. A side with steps is relaxed and rounded, and then the others adapt to it.
        """
        domain, task_dim = self._domain, self._domain.task_dim
        raw = self._snapped(np.dstack([np.repeat(tasks[:, None], raw.shape[1], axis=1), raw]))
        order = np.argsort(-self._values(raw), axis=1, kind="stable")[:, :restarts, None]
        starts = np.take_along_axis(raw, order, axis=1)
        labels = [int(column) for columns in domain.choices for column in columns]
        stepped = np.flatnonzero(domain.steps).tolist()
        self._wall = _LOW_WALL
        points = self._climb(starts, labels)
        self._wall = 1.0
        if self._chance is not None or stepped != labels:
            points = self._climb(points, stepped)
        found = np.hstack([points, starts[:, :1]])
        return found[np.arange(len(tasks)), self._values(found).argmax(axis=1), task_dim:]

    def _snapped(self, points: Array) -> Array:
        tasks, solutions = np.hsplit(points.reshape(-1, points.shape[-1]), [self._domain.task_dim])
        return np.hstack([tasks, self._domain.snap(tasks, solutions)]).reshape(points.shape)

    def _values(self, points: Array) -> Array:
        with torch.no_grad():
            values = torch.cat([self(part) for part in _chunks(points)])
        return values.numpy().reshape(points.shape[:-1])

    def _climb(self, points: Array, held: list[int]) -> Array:
        """A legal point by a local maximum from each point, with some of the solution held."""
        task_dim = self._domain.task_dim
        fixed = [*range(task_dim), *(task_dim + column for column in held)]
        if len(fixed) == points.shape[-1]:
            return points
        options = {"maxiter": _SEARCH_ITERATIONS, "max_optimization_problem_aggregation_size": 1}
        ends = [
            gen_candidates_scipy(
                part.clamp(0.0, 1.0),
                self,
                lower_bounds=0.0,
                upper_bounds=1.0,
                fixed_features={int(column): part[:, 0, column] for column in fixed},
                options=options,
            )[0]
            for part in _chunks(points)
        ]
        return self._snapped(torch.cat(ends).detach().numpy().reshape(points.shape))


def _chunks(points: Array) -> tuple[torch.Tensor, ...]:
    """Points in BoTorch's shape for one candidate each, a few at a time."""
    return torch.tensor(points.reshape(-1, 1, points.shape[-1])).split(_CHUNK)
