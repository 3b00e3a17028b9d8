"""All that touches BoTorch: fit a Gaussian process, and search it task by task."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, PosteriorMean, UpperConfidenceBound
from botorch.exceptions import BotorchWarning, ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import NumericalWarning

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import OwnGlobalRandom, one_thread, one_torch_thread

Parameters = dict[str, Array]

#: L-BFGS-B's iterations for one fit, which starts from the last, and for one candidate.
_FIT_ITERATIONS, _SEARCH_ITERATIONS = 60, 50
#: How many points the model predicts at once, to bound the memory.
_CHUNK = 1_024


@contextmanager
def contained(seed: int) -> Iterator[None]:
    """BoTorch on one thread and a seed of its own, without its notes on retries and jitter."""
    with (
        OwnGlobalRandom(seed).swapped(),
        one_torch_thread(),
        one_thread(),
        warnings.catch_warnings(),
    ):
        for category in (BotorchWarning, NumericalWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        yield


class Surrogate:
    """A ``SingleTaskGP`` of standardised fitness over unit points, each a task and a solution.

    Use it inside ``contained``.
    """

    def __init__(self, points: Array, values: Array, parameters: Parameters | None) -> None:
        # A real fitness is rougher than the default squared exponential kernel assumes.
        kernel = get_covar_module_with_dim_scaled_prior(points.shape[1], use_rbf_kernel=False)
        self._model = SingleTaskGP(
            torch.tensor(points),
            torch.tensor(values[:, None]),
            covar_module=kernel,
            outcome_transform=None,
        )
        stored = {name: torch.tensor(value) for name, value in (parameters or {}).items()}
        for name, parameter in self._model.named_parameters():
            parameter.data = stored.get(name, parameter.data).reshape(parameter.shape)

    def fit(self) -> Parameters:
        """Fit the hyper-parameters and return them. If every attempt fails, they stay."""
        likelihood = ExactMarginalLogLikelihood(self._model.likelihood, self._model)
        with suppress(ModelFittingError):
            fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": _FIT_ITERATIONS}})
        return {
            name: value.detach().numpy().copy() for name, value in self._model.named_parameters()
        }

    def mean(self, points: Array) -> Array:
        """The posterior mean."""
        return _values(self._acquisition(0.0), points)

    def best_solutions(
        self,
        raw: Array,
        task_dim: int,
        *,
        beta: float,
        restarts: int,
        whole_sides: Array,
        snap: Callable[[Array], Array],
    ) -> Array:
        """For each task, the solution with the highest ``mean + sqrt(beta) * deviation``.

        This is ``optimize_acqf``'s method with the task as fixed features, for all tasks at once.

        Args:
            raw: (tasks, samples, dimensions) points. The best ``restarts`` of a task are refined.
            whole_sides: The solution's sides that take whole numbers.
            snap: Rounds those sides of a batch of solutions.
        """
        acquisition, (n_tasks, _, dim) = self._acquisition(beta), raw.shape
        order = np.argsort(-_values(acquisition, raw), axis=1, kind="stable")[:, :restarts, None]
        starts = np.take_along_axis(raw, order, axis=1)
        points = _climb(acquisition, starts.reshape(-1, dim), list(range(task_dim)))
        if len(whole_sides):  # round the relaxed optimum, and let the other sides adapt to that
            points[:, task_dim:] = snap(points[:, task_dim:])
            points = _climb(acquisition, points, [*range(task_dim), *(task_dim + whole_sides)])
        found = np.hstack([points.reshape(starts.shape), starts[:, :1]])
        return found[np.arange(n_tasks), _values(acquisition, found).argmax(axis=1), task_dim:]

    def _acquisition(self, beta: float) -> AcquisitionFunction:
        self._model.eval()
        return UpperConfidenceBound(self._model, beta) if beta else PosteriorMean(self._model)


def _values(acquisition: AcquisitionFunction, points: Array) -> Array:
    batch = torch.tensor(points.reshape(-1, 1, points.shape[-1]))
    with torch.no_grad():
        values = torch.cat([acquisition(part) for part in batch.split(_CHUNK)])
    return values.numpy().reshape(points.shape[:-1])


def _climb(acquisition: AcquisitionFunction, points: Array, fixed: list[int]) -> Array:
    """A local maximum from each point, with some columns held."""
    if len(fixed) == points.shape[1]:
        return points
    ends = [
        gen_candidates_scipy(
            part[:, None],
            acquisition,
            lower_bounds=0.0,
            upper_bounds=1.0,
            fixed_features={int(column): part[:, column] for column in fixed},
            options={"maxiter": _SEARCH_ITERATIONS, "max_optimization_problem_aggregation_size": 1},
        )[0]
        for part in torch.tensor(points).split(_CHUNK)
    ]
    return torch.cat(ends).detach().numpy()[:, 0]
