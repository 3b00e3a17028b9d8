"""The contract that every agent keeps."""

import secrets
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ptme_gym.core import console
from ptme_gym.core.checks import Array, check_bool, check_budget, check_float, check_int
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.files import (
    PathLike,
    damage_reported,
    remove_partial_files,
)
from ptme_gym.core.locks import exclusive
from ptme_gym.core.naming import folder_name, plain, setting_names
from ptme_gym.evaluation.evaluator import EvaluationOptions, Evaluator
from ptme_gym.evaluation.record import Evaluations, Record
from ptme_gym.learning.agent_file import AgentFile
from ptme_gym.learning.learner import Learner
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.monitor import Monitor
from ptme_gym.learning.stored_start import store_start
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike, as_problem
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.testing import Testing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SEED = 2**32 - 1


class Agent(ABC):
    """A method that spends a budget of evaluations on a problem and ends with a policy.

    Args:
        env: A ``Problem``, a one-step Gymnasium environment, or the id of one.
        seed: Fixes the result, whatever the number of workers. By default one is drawn.
        tensorboard_log: A folder to log to. A logged run also tests its policy a few times.
        workers: How many local processes evaluate the fitness.
        executor: A ``concurrent.futures`` executor that evaluates it instead.
        timeout: The seconds after which an evaluation fails.
        on_error: "raise" stops at a failed evaluation; "skip" counts it as failed and goes on.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        workers: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise unknown_name(f"setting of {type(self).__name__}", name, setting_names(type(self)))
        self.seed = secrets.randbits(32) if seed is None else check_int("seed", seed, 0, MAX_SEED)
        self.problem = as_problem(env)
        self.name = type(self).__name__.lower()
        options = EvaluationOptions(workers, executor, timeout, on_error)
        options.check(self.problem)
        tasks, solutions = self.problem.task_bounds, self.problem.solution_bounds
        self._task_dim, self._solution_dim = tasks.dim, solutions.dim
        #: The width of an Integer's step along each side of the unit solution cube, or 0.
        self._steps = solutions.steps
        self._start = self.problem.head_start
        self._stored_start: dict[str, Any] | None = None
        self._learner = Learner(
            self.problem,
            self.seed,
            options,
            Record(tasks, solutions),
            check_total=self._check_total,
            search=self._search,
            policy=self._current_policy,
            diagnostics=self._diagnostics,
            hyper_parameters=self._hyper_parameters,
            write=self._write,
            read=self._read,
        )
        self.evaluations: Evaluations = self._learner.record
        self._rng = np.random.default_rng(self.seed)
        self._settings: dict[str, Any] = {}
        self._policy: Policy | None = None
        self._policy_count = 0  # the evaluations that it was made from
        self._log_root = None if tensorboard_log is None else Path(tensorboard_log).absolute()
        self._is_learning = False
        self._log_folder: Path | None = None
        self._owned_files: set[Path] = set()

    def __repr__(self) -> str:
        return f"<{self.name} on {self.problem.name}, {len(self.evaluations):,} evaluations>"

    @property
    def settings(self) -> dict[str, Any]:
        """The hyper-parameters, as JSON values."""
        return dict(plain(self._settings))

    def learn(
        self,
        budget: int,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 60.0,
        progress_bar: bool = False,
        callback: Callable[[Self], Any] | None = None,
    ) -> Self:
        """Spend exactly ``budget`` more evaluations.

        Args:
            checkpoint: An agent file to write every ``checkpoint_seconds``, at the end, and on
                Ctrl-C, SIGTERM or a failed evaluation.
            progress_bar: Show one on standard error.
            callback: Called with the agent after each batch, or each evaluation of a slow fitness.
                If it returns False the run stops there, and can be saved and continued.
        """
        self._require_idle("learn")
        spent, failed = len(self.evaluations), self.evaluations.n_failed
        total = spent + self._check_more(budget)
        check_float("checkpoint_seconds", checkpoint_seconds)
        check_bool("progress_bar", progress_bar)
        if callback is not None and not callable(callback):
            raise UsageError(
                f"callback must be a function of the agent, got {type(callback).__name__}."
            )
        path = None if checkpoint is None else Path(checkpoint).absolute()
        with ExitStack() as stack:
            evaluator = stack.enter_context(Evaluator(self.problem, self._learner.options))
            if path:
                stack.enter_context(exclusive(path.with_name(f".{path.name}.lock"), path))
                self._claim(path)
            monitor = None
            if self._log_root:
                monitor = stack.enter_context(
                    closing(self._monitor(self._log_root, evaluator, total))
                )
            bar = (
                stack.enter_context(console.progress_bar(False, stays=True))
                if progress_bar
                else None
            )
            self._is_learning = True
            stack.callback(setattr, self, "_is_learning", False)
            Loop(
                self._learner,
                evaluator,
                total,
                monitor=monitor,
                checkpoint=path,
                checkpoint_seconds=checkpoint_seconds,
                progress=bar and (lambda count: bar(count - spent, total - spent)),
                callback=callback and partial(callback, self),
            ).run()
        if failed := self.evaluations.n_failed - failed:
            made = len(self.evaluations) - spent
            warnings.warn(f"{failed:,} of {made:,} evaluations failed.", stacklevel=2)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, as in SB3. It is always deterministic."""
        spaces = self.problem.gym_spaces
        rows, single = spaces.observation.rows(observation)
        unit = self._current_policy()(spaces.observation.to_codes(rows)[:, spaces.task.unit_codes])
        actions = spaces.action.from_codes(spaces.solution.unit_to_codes(unit))
        actions = actions.astype(spaces.action.dtype).reshape(-1, *spaces.action.shape)
        return (actions[0] if single else actions), None

    def solve(self, tasks: Any) -> Array:
        """The solution for one task or a batch, in own units."""
        rows, single = self.problem.task_bounds.rows(tasks)
        solutions = self._learner.solve(rows)
        return solutions[0] if single else solutions

    def plot(self) -> "Figure":
        """Draw each solution value against the task, with the best evaluations over it.

        This costs no evaluation. It returns a matplotlib figure, which a notebook shows.
        """
        from ptme_gym.plots import plot_policy

        self._current_policy()
        return plot_policy(
            self.problem, self.solve, self.evaluations, getattr(self, "forecast", None)
        )

    def save(self, path: PathLike) -> None:
        """Write the evaluations, the state of the search and the policy, for ``load_agent``."""
        if self.evaluations.n_failed < len(self.evaluations):
            self._current_policy()
        self._write(Path(path))

    def export_sb3(self, path: PathLike) -> None:
        """Write the policy as a zip that ``PPO.load`` opens without ptme-gym and can fine-tune."""
        from ptme_gym.policy.export_sb3 import export_sb3

        policy, spaces = self._current_policy(), self.problem.gym_spaces
        export_sb3(policy, spaces, self._history(), self.seed, Path(path))

    def export_onnx(self, path: PathLike) -> None:
        """Write the policy as an ONNX model from tasks to solutions, in own units."""
        from ptme_gym.policy.export_onnx import export_onnx

        export_onnx(self._current_policy(), self.problem.gym_spaces, Path(path))

    @abstractmethod
    def _search(self, loop: Loop) -> None:
        """Call ``loop.spend`` until ``loop.remaining`` is 0."""

    @abstractmethod
    def _make_policy(self) -> Policy:
        """The policy as of now. This must not move the search or draw from ``_rng``."""

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]:
        """All that the search needs to go on, as nested arrays and JSON values."""

    @abstractmethod
    def _resume(self, snapshot: dict[str, Any]) -> None:
        """The inverse of ``_snapshot``, on a new agent whose evaluations are already in place."""

    def _diagnostics(self) -> dict[str, float]:
        """The agent's own TensorBoard tags. This must have no side effects."""
        return {}

    def _check_total(self, total: int) -> None:  # noqa: B027
        """An agent with a limit of its own refuses here to take so many evaluations in all."""

    def _check_more(self, budget: Any) -> int:
        """Return ``budget`` as an int, if the agent can take so many more evaluations."""
        problem, spent = self.problem, len(self.evaluations)
        count = check_budget(budget, len(problem.task_bounds), len(problem.solution_bounds), spent)
        self._check_total(spent + count)
        return count

    def _hyper_parameters(self) -> dict[str, Any]:
        return {**self.settings, "agent": self.name, "env": self.problem.name, "seed": self.seed}

    def _history(self) -> tuple[Array, Array, Array]:
        """All unit tasks, unit solutions and fitness, with higher better and -inf for failed."""
        return self._learner.history()

    def _current_policy(self) -> Policy:
        if self._policy is None or self._policy_count != len(self.evaluations):
            if self.evaluations.n_failed == len(self.evaluations):
                raise UsageError(
                    "There is no policy yet, since the agent has no successful evaluation: "
                    "call learn() or tell() first."
                )
            self._policy, self._policy_count = self._make_policy(), len(self.evaluations)
        return self._policy

    def _require_idle(self, method: str) -> None:
        if self._is_learning:
            raise UsageError(
                f"{method}() cannot be called while the agent learns: have the callback return "
                "False, and call it afterwards."
            )

    def _monitor(self, root: Path, evaluator: Evaluator[Problem], total: int) -> Monitor:
        """The monitor of a logged ``learn``, which announces what its tests will cost."""
        learner, spent = self._learner, len(self.evaluations)
        spent -= learner.trace.logged < spent  # a test may still be due where the run stands
        testing = Testing.afforded(self.problem, total, spent=spent)
        needs_scale = learner.trace.scale is None
        if notice := testing.notice(self.problem, total, spent, needs_scale=needs_scale):
            console.say(notice, stderr=True)
        return Monitor(learner, evaluator, self._own_log_folder(root), total, testing)

    def _own_log_folder(self, root: Path) -> Path:
        root.mkdir(parents=True, exist_ok=True)
        number = 0
        while self._log_folder is None:
            number += 1
            folder = root / f"{folder_name(self.name)}_{number}"
            with suppress(FileExistsError):
                folder.mkdir()
                self._log_folder = folder
        return self._log_folder

    def _claim(self, path: Path) -> None:
        """Refuse to write checkpoints over a file that holds another run."""
        if path.exists() and path.resolve() not in self._owned_files:
            raise UsageError(
                f"{path} exists already. Go on from it with load_agent(path, env), or choose "
                "another checkpoint file."
            )
        remove_partial_files(path.parent, path.name)

    def _write(self, path: Path) -> None:
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("ptme_gym."))
        record = self.evaluations
        self._stored_start = self._stored_start or store_start(self.problem)
        AgentFile(
            class_name=ours.__name__,
            name=self.name,
            seed=self.seed,
            settings=self.settings,
            on_error=self._learner.options.on_error,
            problem_name=self.problem.name,
            minimize=self.problem.minimize,
            spaces=self.problem.gym_spaces,
            start=self._stored_start,
            evaluations=(record.tasks, record.solutions, record.fitness),
            policy=self._policy if self._policy_count == len(record) else None,
            trace=self._learner.trace,
            rng=self._rng.bit_generator.state,
            search=self._snapshot(),
        ).write(path)
        self._owned_files.add(path.resolve())

    @classmethod
    def _reopen(cls, env: EnvLike, **settings: Any) -> Self:
        """A new agent from stored settings, ready for ``_read``."""
        return cls(env, **settings)

    def _read(self, path: Path, stored: AgentFile | None = None) -> None:
        """Take on what ``_write`` stored."""
        stored = stored or AgentFile.read(path)
        with damage_reported(path, "agent"):
            self.name, self._stored_start = stored.name, stored.start
            self._learner.record.append(*stored.evaluations)
            self._learner.trace = stored.trace
            self._resume(stored.search)
            self._rng.bit_generator.state = stored.rng
        self._policy, self._policy_count = stored.policy, len(self.evaluations)
        self._owned_files.add(path.resolve())


def learner_of(agent: Agent) -> Learner:
    """All of an agent that other parts may touch, besides its public interface."""
    return agent._learner  # noqa: SLF001


def reopen(
    cls: type[Agent], problem: EnvLike, path: Path, stored: AgentFile, **options: Any
) -> Agent:
    """The agent that a file holds. ``options`` replace what it stores."""
    settings = {"on_error": stored.on_error, **stored.settings, **options}
    agent = cls._reopen(problem, seed=stored.seed, **settings)
    agent._read(path, stored)  # noqa: SLF001
    return agent
