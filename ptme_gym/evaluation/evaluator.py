"""Run a fitness here, in worker processes or on an executor, and catch its failures."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Generic, Self, TypeVar

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.calls import Caller, Evaluable, require_function
from ptme_gym.evaluation.dispatch import Dispatcher, SharedRequest
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.request import Request
from ptme_gym.evaluation.shipment import Shipment
from ptme_gym.evaluation.timing import Timing

# Results come back about this often, so that checkpoints and callbacks need not await a batch.
_SLICE_SECONDS = 0.02

ProblemT = TypeVar("ProblemT", bound=Evaluable)


class Evaluator(Generic[ProblemT]):
    """Evaluates rows in own units. Use it as a context, which ends its worker processes."""

    def __init__(self, problem: ProblemT, options: EvaluationOptions) -> None:
        require_function(problem)
        self.problem = problem
        self.options = options
        self.timing = Timing()
        self._dispatcher = Dispatcher(problem, options) if options.elsewhere else None
        self._prepare = None
        if options.salt is not None and not options.elsewhere:
            self._prepare = Shipment(problem, options.salt, options.sender).reseeder(imported=True)

    def __enter__(self) -> Self:
        self._folder = _working_folder()
        if self._dispatcher:
            try:
                self._dispatcher.start_workers()  # they load while the agent sets up
            except BaseException:
                self._dispatcher.close()
                raise
        return self

    def __exit__(self, *exception: object) -> None:
        if self._dispatcher:
            self._dispatcher.close()
        if (folder := _working_folder()) != self._folder:
            warnings.warn(
                f"The fitness changed the working directory to {folder or 'one that is gone'}. "
                "This run's files are where you asked for them, but later relative paths start "
                "there.",
                stacklevel=1,
            )

    @property
    def n_workers(self) -> int:
        """How many calls can run at once; 0 if an executor does not say."""
        return self._dispatcher.n_workers if self._dispatcher else 1

    def results(self, solutions: Array, tasks: Array, seeds: Seeds) -> Outcomes:
        """The fitness and the outputs of every row."""
        with closing(self.request()) as request:
            request.add(solutions, tasks, seeds)
            while request.n_open or request.error:
                request.collect()
        pieces = sorted(request.finished, key=lambda piece: piece.place)
        return Outcomes.joined([piece.results for piece in pieces])

    def request(self) -> Request:
        """For a caller who takes results as they end."""
        skips = self.options.on_error == "skip"
        if self._dispatcher:
            return SharedRequest(self.problem, self.timing, self._dispatcher, skips=skips)
        request = _OwnRequest(self.problem, self.timing, skips=skips)
        request.prepare = self._prepare
        return request

    @contextmanager
    def skipping_failures(self) -> Iterator[None]:
        """A context in which a failure gives NaN, whatever the options say."""
        options, self.options = self.options, replace(self.options, on_error="skip")
        try:
            yield
        finally:
            self.options = options


class _OwnRequest(Request):
    """Evaluates its rows in this process."""

    #: Is called before each call of the fitness.
    prepare: Callable[[], None] | None = None

    def _advance(self) -> None:
        chunk = self.waiting.popleft()
        caller = Caller(self._problem, chunk.seeds, self.prepare)
        # Returning after each failure lets the loop notice a streak of them.
        skips = self.skips and self._problem.vectorized
        began = time.monotonic()
        try:
            caller.run(chunk.solutions, chunk.tasks, _SLICE_SECONDS, skips=skips)
        finally:  # an interrupt keeps the rows before it
            self.settle(chunk, caller.pieces, time.monotonic() - began)


def _working_folder() -> str | None:
    with suppress(OSError):
        return os.getcwd()
    return None
