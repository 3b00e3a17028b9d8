"""Where evaluations run, and what a failure does."""

from concurrent.futures import Executor
from dataclasses import dataclass

from ptme_gym.core.checks import check_choice, check_float, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.calls import Evaluable


@dataclass(frozen=True)
class EvaluationOptions:
    """``Agent`` documents the first four fields."""

    workers: int = 1
    executor: Executor | None = None
    timeout: float | None = None
    on_error: str = "raise"
    #: Use a worker process even for one worker, to survive a fitness that crashes.
    isolate: bool = False
    #: For a problem that is itself a copy: ``salt_of`` its original, and the process that has that.
    salt: int | None = None
    sender: str = ""

    def check(self, problem: Evaluable) -> None:
        """Refuse options that are wrong, or that do not suit the problem."""
        check_int("workers", self.workers, 1, 4_096)
        check_choice("on_error", self.on_error, ("raise", "skip"))
        if self.timeout is not None:
            check_float("timeout", self.timeout, 1e-3)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise UsageError(
                f"executor must be a concurrent.futures executor or a Dask client, got "
                f"{self.executor!r}."
            )
        if self.elsewhere and problem.deals_tasks:
            raise UsageError(
                f"{problem.name} deals its own tasks, one episode at a time, so it cannot use "
                "workers, an executor or a timeout. Leave them out, or make its reset() honour "
                'options={"task": ...}.'
            )

    @property
    def elsewhere(self) -> bool:
        """Whether evaluations leave this process."""
        remote = self.executor is not None or self.timeout is not None
        return remote or self.isolate or self.workers > 1
