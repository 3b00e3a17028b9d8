"""The contract that every agent keeps."""

import secrets
import warnings
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import Array, check_budget, check_float, check_int
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.evaluations import Evaluations
from ptme_gym.core.evaluator import EvaluationOptions, Evaluator
from ptme_gym.core.files import PathLike, exclusive, remove_partial_files, write_arrays
from ptme_gym.core.foreign import EnvLike, as_problem
from ptme_gym.core.loop import Loop, Trace
from ptme_gym.core.naming import folder_name, plain, setting_names
from ptme_gym.core.policy import Policy
from ptme_gym.core.scoring import FIRST_TEST_SEED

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
        self._options = EvaluationOptions(workers, executor, timeout, on_error)
        self._options.check(self.problem)
        self._task_dim = len(self.problem.task_bounds)
        self._solution_dim = len(self.problem.solution_bounds)
        self.evaluations = Evaluations(self._task_dim, self._solution_dim)
        self._rng = np.random.default_rng(self.seed)
        self._settings: dict[str, Any] = {}
        self._policy: Policy | None = None
        self._trace = Trace()
        self._log_root = None if tensorboard_log is None else Path(tensorboard_log)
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
    ) -> Self:
        """Spend exactly ``budget`` more evaluations.

        With ``checkpoint``, write that agent file every ``checkpoint_seconds``, at the end, and on
        Ctrl-C, SIGTERM or a failed evaluation.
        """
        spent, failed = len(self.evaluations), self.evaluations.n_failed
        total = spent + check_budget(budget, self._task_dim, self._solution_dim, spent)
        check_float("checkpoint_seconds", checkpoint_seconds)
        path = None if checkpoint is None else Path(checkpoint)
        with ExitStack() as stack:
            evaluator = stack.enter_context(Evaluator(self.problem, self._options))
            if path:
                stack.enter_context(exclusive(path.with_name(f".{path.name}.lock"), path))
                self._claim(path)
            monitor = None
            if self._log_root:
                from ptme_gym.core.monitor import Monitor

                folder = self._own_log_folder(self._log_root)
                monitor = stack.enter_context(closing(Monitor(self, evaluator, folder, total)))
            Loop(
                self,
                evaluator,
                total,
                monitor=monitor,
                checkpoint=path,
                checkpoint_seconds=checkpoint_seconds,
            ).run()
        if failed := self.evaluations.n_failed - failed:
            warnings.warn(f"{failed:,} of {total - spent:,} evaluations failed.", stacklevel=2)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, as in SB3. It is always deterministic."""
        spaces = self.problem._spaces
        rows, single = spaces.observation.rows(observation)
        unit = self._current_policy()(spaces.observation.to_unit(rows))
        actions = spaces.action.from_unit(unit).astype(np.float32).reshape(-1, *spaces.action.shape)
        return (actions[0] if single else actions), None

    def solve(self, tasks: Any) -> Array:
        """The solution for one task or a batch, in own units."""
        rows, single = self.problem.task_bounds.rows(tasks)
        solutions = self._solve_with(self._current_policy(), rows)
        return solutions[0] if single else solutions

    def save(self, path: PathLike) -> None:
        """Write the evaluations, the state of the search and the policy, for ``load_agent``."""
        if self.evaluations.n_failed < len(self.evaluations):
            self._current_policy()
        self._write(Path(path))

    def export_sb3(self, path: PathLike) -> None:
        """Write the policy as a zip that ``PPO.load`` opens without ptme-gym and can fine-tune."""
        from ptme_gym.core.export_sb3 import export_sb3

        export_sb3(self, Path(path))

    def export_onnx(self, path: PathLike) -> None:
        """Write the policy as an ONNX model from tasks to solutions, in own units."""
        from ptme_gym.core.export_onnx import export_onnx

        export_onnx(self._current_policy(), self.problem._spaces, Path(path))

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

    def _history(self) -> tuple[Array, Array, Array]:
        """All unit tasks, unit solutions and fitness, with higher better and -inf for failed."""
        return (
            self.problem.task_bounds.to_unit(self.evaluations.tasks),
            self.problem.solution_bounds.to_unit(self.evaluations.solutions),
            self._higher_is_better(self.evaluations.fitness),
        )

    def _higher_is_better(self, fitness: Array) -> Array:
        return np.where(np.isnan(fitness), -np.inf, self.problem._sign * fitness)

    def _dealt_task(self, row: int) -> Array:
        """Have the problem deal the task of an evaluation. Return it as a unit batch of one."""
        seed = np.random.default_rng([self.seed, row]).integers(FIRST_TEST_SEED)
        return self.problem.task_bounds.to_unit(self.problem._deal(int(seed)))[None]

    def _record(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        self.evaluations._append(tasks, solutions, fitness)
        self._policy = None

    def _current_policy(self) -> Policy:
        if self._policy is None:
            if self.evaluations.n_failed == len(self.evaluations):
                raise UsageError(
                    "There is no policy yet, since the agent has no successful evaluation: "
                    "call learn() or tell() first."
                )
            self._policy = self._make_policy()
        return self._policy

    def _solve_with(self, policy: Policy, tasks: Array) -> Array:
        unit = policy(self.problem.task_bounds.to_unit(tasks))
        return self.problem.solution_bounds.from_unit(unit)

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
        content = {
            "class": ours.__name__,
            "name": self.name,
            "seed": self.seed,
            "settings": self.settings,
            "on_error": self._options.on_error,
            "problem": {
                "name": self.problem.name,
                "minimize": self.problem.minimize,
                "spaces": self.problem._spaces.to_json(),
            },
            "evaluations": {
                "tasks": self.evaluations.tasks,
                "solutions": self.evaluations.solutions,
                "fitness": self.evaluations.fitness,
            },
            "policy": self._policy and asdict(self._policy),
            "trace": asdict(self._trace),
            "rng": self._rng.bit_generator.state,
            "search": self._snapshot(),
        }
        write_arrays(path, "agent", content)
        self._owned_files.add(path.resolve())

    @classmethod
    def _reopen(cls, env: EnvLike, **settings: Any) -> Self:
        """A new agent from stored settings, ready for ``_read``."""
        return cls(env, **settings)

    def _read(self, path: Path, content: dict[str, Any]) -> None:
        """Take on what ``_write`` stored."""
        self.name = content["name"]
        self._record(**content["evaluations"])
        self._trace = Trace(**content["trace"])
        self._resume(content["search"])
        self._rng.bit_generator.state = content["rng"]
        self._policy = content["policy"] and Policy(**content["policy"])
        self._owned_files.add(path.resolve())
