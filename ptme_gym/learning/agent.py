"""An agent: a problem, a record of evaluations, and a method that adds to it.

Members with an underscore are no part of the public interface. The loop, the methods and the
harness use those that ``pyproject.toml`` lists for ruff's check of private access.
"""

import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ptme_gym.core import console
from ptme_gym.core.checks import Array, check_bool, check_budget, check_float, check_int
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.files import PathLike, damage_reported
from ptme_gym.core.locks import COLLEAGUE_SECONDS, exclusive, lock_file_of
from ptme_gym.core.naming import plain, qualified_name, setting_names
from ptme_gym.evaluation.evaluator import EvaluationOptions, Evaluator
from ptme_gym.evaluation.record import Evaluations, Record
from ptme_gym.learning.agent_file import AgentFile, Identity, Trace
from ptme_gym.learning.cautions import (
    warn_if_nothing_is_feasible,
    warn_if_start_is_better,
    warn_if_untrained,
    warn_of_failures,
    warn_of_repeats,
)
from ptme_gym.learning.history import History
from ptme_gym.learning.ledger import Ledger
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.method import Method
from ptme_gym.learning.monitor import AgentLog
from ptme_gym.learning.replacing import (
    claim,
    is_signed,
    is_table_of,
    is_untrained_zip,
    keep_unless,
    spare,
)
from ptme_gym.learning.stored_problem import store_problem
from ptme_gym.policy.kinds import Policy
from ptme_gym.problem.foreign import EnvLike, as_problem
from ptme_gym.problem.reward import Reward
from ptme_gym.spaces.cells import centroids, elite_rows, nearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ptme_gym.policy.breakpoints import Points
    from ptme_gym.policy.export_table import TableAccuracy

MAX_SEED = 2**32 - 1
_MAX_CELLS = 1_000_000


class Agent:
    """A method that spends a budget of evaluations on a problem and ends with a policy.

    Whatever needs the policy, such as an export, raises ``UsageError`` before the first success.
    An export to a file that is no earlier export first copies that to ``NAME.1.bak``.

    Args:
        env: A ``Problem``, a one-step Gymnasium environment, or the id of one.
        seed: Fixes the result. By default one is drawn. Only for ``Auto`` and ``PTBO`` with several
            workers does the result also depend on which evaluations end first.
        tensorboard_log: A folder to log to. A logged run also tests its policy a few times.
        workers: How many local processes evaluate the fitness.
        executor: A ``concurrent.futures`` executor that evaluates it instead.
        timeout: The seconds after which an evaluation fails.
        on_error: "raise" stops at a failed evaluation; "skip" counts it as failed and goes on.

    Attributes:
        problem: The problem, as a ``Problem``.
        evaluations: Every evaluation so far.
        seed: The seed that was given or drawn.

    Raises:
        UsageError: The problem or an option cannot be used, or a setting is unknown.

    Example:
        >>> agent = make_agent("ptme", "PTMEArm-v0", seed=0)
        >>> isinstance(agent, Agent), len(agent.learn(100).evaluations)
        (True, 100)
    """

    #: Whether its policy gives solutions. A step-by-step agent's gives actions instead.
    has_solutions = True
    _honours_design_rules = False
    _method: Method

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
        if type(self) is Agent:
            raise UsageError("Agent is the base of all agents: make one by name, with make_agent.")
        for name in unknown:
            raise unknown_name(f"setting of {type(self).__name__}", name, self._setting_names())
        self.seed = secrets.randbits(32) if seed is None else check_int("seed", seed, 0, MAX_SEED)
        self.problem = as_problem(env)
        if self.problem.design_rules and not self._honours_design_rules:
            raise UsageError(
                f"{self.problem.name} has {' and '.join(self.problem.design_rules)}, which "
                f"{type(self).__name__} cannot honour. Use auto or ptbo, or leave that out."
            )
        options = EvaluationOptions(workers, executor, timeout, on_error)
        options.check(self.problem)
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("ptme_gym."))
        own_class = None if ours is type(self) else qualified_name(type(self))
        name = type(self).__name__.lower()
        #: The hyper-parameters as they were given. A subclass adds them to this very dict.
        self._settings: dict[str, Any] = {}
        self._identity = Identity(ours.__name__, name, self.seed, self._settings, own_class)
        self._options, self._rng = options, np.random.default_rng(self.seed)
        boxes = self.problem.task_bounds, self.problem.solution_bounds
        self._record = Record(*boxes, self.problem.output_spec)
        self.evaluations: Evaluations = self._record
        self._history, self._trace = History(self.problem, self._record), Trace()
        self._ledger = Ledger()
        self._files: set[Path] = set()  # those that it has written or was read from
        self._latest_policy: Policy | None = None
        self._policy_count = 0  # the evaluations that it was made from
        self._stored_problem: dict[str, Any] | None = None
        self._log = None if tensorboard_log is None else AgentLog(Path(tensorboard_log))
        self._is_learning = False
        self._checked_policy: Policy | None = None

    def __repr__(self) -> str:
        return f"<{self.name} on {self.problem.name}, {len(self.evaluations):,} evaluations>"

    @property
    def name(self) -> str:
        """What logs and reports call the agent."""
        return self._identity.name

    @name.setter
    def name(self, name: str) -> None:
        self._identity.name = name

    @property
    def settings(self) -> dict[str, Any]:
        """The hyper-parameters, as JSON values."""
        return dict(plain(self._settings))

    def learn(
        self,
        budget: int | None = None,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 60.0,
        progress_bar: bool = False,
        callback: Callable[[Self], Any] | None = None,
        total_timesteps: int | None = None,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
        log_interval: None = None,
    ) -> Self:
        """Spend exactly ``budget`` more evaluations.

        Args:
            budget: How many more calls of the fitness to make.
            checkpoint: An agent file to write every ``checkpoint_seconds``, after each evaluation
                of a slow fitness, at the end, and on Ctrl-C, SIGTERM or a failed evaluation.
            checkpoint_seconds: How often that file is written at least.
            progress_bar: Show one on standard error.
            callback: Called with the agent after each batch, or each evaluation of a slow fitness.
                If it returns False the run stops there, and can be saved and continued.
            total_timesteps: SB3's name for ``budget``.
            tb_log_name: As in SB3, the name of the run's folder in ``tensorboard_log``.
            reset_num_timesteps, log_interval: SB3's. An agent always counts on and logs 100 points,
                so a value that asks for anything else is refused.

        Returns:
            The agent itself.

        Raises:
            FitnessError: An evaluation failed and ``on_error`` is "raise", or the fitness has
                stopped working at all. Like any error during the run, it has the agent as its
                ``agent``, and another ``learn`` goes on from the earlier evaluations.
            UsageError: The agent cannot take so many evaluations, the problem has no fitness
                function, or the checkpoint file holds another run.
        """
        self._require_idle("learn")
        budget = self._check_more(self._budget_from(budget, total_timesteps))
        self._refuse_sb3_habits(reset_num_timesteps, log_interval)
        check_float("checkpoint_seconds", checkpoint_seconds)
        check_bool("progress_bar", progress_bar)
        if callback is not None and not callable(callback):
            raise UsageError(
                f"callback must be a function of the agent, got {type(callback).__name__}. SB3's "
                "callback objects need an SB3 model: see export_sb3."
            )
        path = None if checkpoint is None else Path(checkpoint).absolute()
        with ExitStack() as stack:
            evaluator = stack.enter_context(Evaluator(self.problem, self._options))
            if path:
                stack.enter_context(exclusive(lock_file_of(path), path))
                claim(path, self._files, self._record, self._merge)
            spent = len(self.evaluations)
            total = spent + budget
            logging = self._log.logging(self, total, tb_log_name) if self._log else None
            bar = None
            if progress_bar:
                bar = stack.enter_context(console.progress_bar(False, stays=True))
            self._is_learning = True
            stack.callback(setattr, self, "_is_learning", False)
            try:
                Loop(self, evaluator, total, logging).run(
                    checkpoint=path,
                    checkpoint_seconds=checkpoint_seconds,
                    progress=bar and (lambda count: bar(count - spent, total - spent)),
                    callback=callback and partial(callback, self),
                )
            except BaseException as error:
                vars(error)["agent"] = self
                raise
        warn_of_repeats(self)
        warn_of_failures(self, spent)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """The policy in Gymnasium's terms, with SB3's signature. It is always deterministic.

        Args:
            observation: One observation of the problem's environment, or a batch.
            state, episode_start, deterministic: Ignored.

        Returns:
            The action or the batch of actions, and None. It is the environment that projects an
            action onto any linear constraints.

        Raises:
            UsageError: An observation is outside its space, or no evaluation has succeeded yet.
        """
        spaces = self.problem.gym_spaces
        try:
            rows, single = spaces.observation.rows(observation)
        except UsageError as error:
            if not hasattr(self.problem, "controller"):
                raise
            raise UsageError(
                f"{error} This agent observes the task, and gives a controller's weights. To act "
                "at each step, use problem.controller(agent.solve(task)).predict."
            ) from None
        unit = self._current_policy()(spaces.observation.to_codes(rows)[:, spaces.task.unit_codes])
        actions = spaces.action.from_codes(spaces.solution.unit_to_codes(unit))
        actions = actions.astype(spaces.action.dtype).reshape(-1, *spaces.action.shape)
        return (actions[0] if single else actions), None

    def solve(self, tasks: Any, *, named: bool = False) -> Any:
        """The policy's solution for one task or a batch, in own units. This costs no evaluation.

        Args:
            tasks: An array, or a dict or table with the task's names.
            named: Return a dict with an entry for each solution value, in which a Choice is its
                label, and not an array.

        Returns:
            One solution for one task, and a row for each task of a batch.

        Raises:
            UsageError: A task is outside its bounds, or no evaluation has succeeded yet.

        Example:
            >>> agent = PTME("PTMEArchery-v0", seed=0).learn(100)
            >>> list(agent.solve({"distance": 20, "wind": -3}, named=True))
            ['yaw', 'pitch']
        """
        problem, named = self.problem, check_bool("named", named)
        rows, single = problem.task_bounds.rows(tasks)
        solutions = self._solve(rows, self._current_policy())
        if (far := problem.task_source.far(problem.task_bounds.to_unit(rows))).any():
            warnings.warn(
                f"{far.sum():,} of {len(rows):,} tasks, such as "
                f"{problem.task_bounds.describe(rows[far.argmax()])}, lie far from all of the "
                "problem's tasks=. The policy was not searched there, so check its solutions.",
                stacklevel=2,
            )
        solutions = solutions[0] if single else solutions
        return problem.solution_bounds.named(solutions) if named else solutions

    def elites(self, n_cells: int) -> Evaluations:
        """The best evaluation in each of so many equal cells of the task's box.

        Args:
            n_cells: How many. A cell without a successful evaluation has no elite. In the others,
                one that keeps the limits beats all that do not, so check ``feasible``.

        Returns:
            A copy of those evaluations, with the members of ``agent.evaluations``.

        Example:
            >>> PTME("PTMEArm-v0", seed=0).learn(500).elites(10).solutions.shape
            (10, 10)
        """
        n_cells, known = check_int("n_cells", n_cells, 1, _MAX_CELLS), self._history()
        if not len(known):
            return self._record.only(slice(0))
        cells = nearest(centroids(n_cells, known.tasks.shape[1]), known.tasks)
        return self._record.only(elite_rows(cells, known.fitness, n_cells))

    def plot(self) -> "Figure":
        """Draw each solution value against the task, with the best evaluations over it.

        Returns:
            A matplotlib figure, which a notebook shows. It costs no evaluation.
        """
        from ptme_gym.plots import plot_policy

        self._current_policy()
        solve = partial(self._solve, strict=False)
        return plot_policy(self.problem, solve, self.evaluations, getattr(self, "forecast", None))

    def save(self, path: PathLike) -> None:
        """Write the evaluations, the state of the search and the policy, for ``load_agent``.

        Args:
            path: The file. If it is a copy of this agent that has since got other evaluations or
                proposals, the two are merged, and both then have all. Any other file with
                evaluations that this agent lacks is kept as a copy, with a warning.
        """
        path = Path(path)
        with ExitStack() as stack:
            if path.is_file() and not self._is_learning:  # a callback's run may hold the lock
                stack.enter_context(exclusive(lock_file_of(path), path, COLLEAGUE_SECONDS))
            spare(path, self._record, self._merge)
            if self._has_policy:
                self._policy()
            self._write(path)

    def export_sb3(self, path: PathLike) -> None:
        """Write the policy as a zip that ``PPO.load`` opens without ptme-gym and can fine-tune.

        Args:
            path: The file. A name without an ending gets ``.zip``.
        """
        from ptme_gym.policy.export_sb3 import export_sb3

        policy, spaces = self._current_policy(), self.problem.gym_spaces
        known = self._history()
        history = known.tasks, known.solutions, Reward(self.problem)(self._record.results)
        path = Path(path) if Path(path).suffix else Path(path).with_suffix(".zip")
        keep_unless(path, is_untrained_zip)
        export_sb3(policy, spaces, history, self.seed, path, self.problem.meaning)

    def export_onnx(self, path: PathLike) -> None:
        """Write the policy as an ONNX model from tasks to solutions, in own units.

        Args:
            path: The file.

        Raises:
            UsageError: The extra ``onnx`` is not installed.
        """
        from ptme_gym.policy.export_onnx import export_onnx

        policy, problem = self._current_policy(), self.problem
        export_onnx(policy, problem.gym_spaces, keep_unless(Path(path), is_signed), problem.meaning)

    def export_c(self, path: PathLike) -> str:
        """Write the policy as one C99 header that needs only ``math.h``, and no heap.

        Args:
            path: The file, such as ``policy.h``.

        Returns:
            The name of its function, which follows the file's. It takes a task and fills in a
            solution, both as arrays in own units: of ``float``, or of ``double`` where that is
            too coarse.
        """
        from ptme_gym.policy.export_c import export_c

        policy, path = self._current_policy(), keep_unless(Path(path), is_signed)
        return export_c(policy, self.problem.gym_spaces, path, self.problem.meaning)

    def export_table(self, path: PathLike, points: "Points" = 17) -> "TableAccuracy":
        """Write the policy on a grid of tasks as CSV, for use as a lookup table.

        If the problem has limits, the nodes are fitted so that their interpolation keeps them as
        the policy does. That uses models of the evaluations, and costs no new one.

        Args:
            path: The file: a header, then a row for each node with its task and its solution.
            points: How many breakpoints each task value has. Or a dict that gives, by name, that
                number or your own ascending breakpoints.

        Returns:
            A ``TableAccuracy``, with each solution value's ``largest`` and ``mean`` error, any
            ``jumps``, the expected ``feasible_share``, and the cells that are ``too_coarse``.

        Raises:
            UsageError: A breakpoint is not legal, or the grid would be too large. The message
                gives a size that fits.
        """
        from ptme_gym.policy.export_table import export_table

        policy, problem = self._current_policy(), self.problem
        has_limits = bool(problem.output_spec.limits)
        path = keep_unless(Path(path), partial(is_table_of, problem))
        # By name, since the fit uses PT-BO's models, and those are built on this class.
        fit = partial(import_module("ptme_gym.agents.table_fit").fit_table, self)
        spaces, meaning = problem.gym_spaces, problem.meaning
        return export_table(policy, spaces, path, points, meaning, has_limits=has_limits, fit=fit)

    def _budget_from(self, budget: Any, total_timesteps: Any) -> Any:
        if (budget is None) == (total_timesteps is None):
            raise UsageError("Give the number of evaluations once: learn(1000).")
        if budget is None and not self.has_solutions:
            raise UsageError(
                "This agent's budget counts evaluations, each of which is whole episodes, and not "
                "timesteps: give learn(budget=...)."
            )
        return total_timesteps if budget is None else budget

    def _refuse_sb3_habits(self, reset_num_timesteps: Any, log_interval: Any) -> None:
        if check_bool("reset_num_timesteps", reset_num_timesteps) and len(self._record):
            raise UsageError(
                "An agent always counts on from its evaluations: leave out reset_num_timesteps, or "
                "make a new agent."
            )
        if log_interval is not None:
            raise UsageError("Every run logs 100 points to TensorBoard: leave out log_interval.")

    def _check_more(self, budget: Any) -> int:
        """Return ``budget`` as an int, if so many more evaluations can be taken."""
        problem, spent = self.problem, len(self._record)
        count = check_budget(budget, len(problem.task_bounds), len(problem.solution_bounds), spent)
        self._method.check_total(spent + count)
        return count

    @property
    def _has_policy(self) -> bool:
        """Whether there is a success; or, if the method can use that, a reading of each output."""
        if self._record.n_failed < len(self._record):
            return True
        uses_partial_rows = len(self._record) and getattr(self._method, "uses_partial_rows", False)
        return bool(uses_partial_rows and np.isfinite(self._history.readings()).any(axis=0).all())

    def _policy(self) -> Policy:
        """The policy as of now."""
        if self._latest_policy is None or self._policy_count != len(self._record):
            if not self._has_policy:
                raise UsageError(
                    "There is no policy yet, since the agent has no successful evaluation: "
                    "call learn() or tell() first."
                )
            self._latest_policy, self._policy_count = self._method.policy(), len(self._record)
        return self._latest_policy

    def _forget_policy(self) -> None:
        """For a method whose policy changes between two evaluations."""
        self._latest_policy = None

    def _solve(self, tasks: Array, policy: Policy | None = None, *, strict: bool = True) -> Array:
        """The solutions for checked tasks, in own units. By default, the agent's own policy's.

        With ``strict``, a task that the linear constraints leave no solution is refused.
        """
        spaces = self.problem.gym_spaces
        unit = (policy or self._policy())(spaces.task.to_unit(tasks))
        return spaces.from_unit(unit, tasks, strict=strict)

    def _write(self, path: Path) -> None:
        """Write the agent file as it stands."""
        self._as_stored().write(path)
        self._files.add(path.resolve())

    def _as_stored(self) -> AgentFile:
        record = self._record
        self._stored_problem = self._stored_problem or store_problem(self.problem)
        return AgentFile(
            identity=self._identity,
            on_error=self._options.on_error,
            problem=self._stored_problem,
            rows=record.rows(),
            policy=self._latest_policy if self._policy_count == len(record) else None,
            trace=self._trace,
            rng=self._rng.bit_generator.state,
            search=self._method.state(),
            ahead=record.ahead,
            ledger=self._ledger,
        )

    def _read(self, path: Path, stored: AgentFile) -> None:
        """Go on from what ``_write`` stored at a path."""
        with damage_reported(path, "agent"):
            self._identity.name = stored.identity.name
            self._identity.own_class = self._identity.own_class or stored.identity.own_class
            self._stored_problem = store_problem(self.problem, stored.problem)
            self._take_on(stored)
        self._files.add(path.resolve())

    def _take_on(self, stored: AgentFile) -> None:
        """Fill an empty record and a new method from a file."""
        self._record.extend(stored.rows)
        self._record.ahead = stored.ahead
        self._method.restore(stored.search)
        self._rng.bit_generator.state = stored.rng
        self._trace = stored.trace
        self._ledger = stored.ledger
        self._latest_policy = stored.policy
        self._policy_count = len(self._record)

    def _merge(self, stored: AgentFile) -> bool:
        """Take in what a file has if it is a copy of this agent, and return whether it could."""
        return False

    def _keep_first(self, count: int) -> None:
        """Forget all later evaluations, and what was made of them. Then restore the method."""
        self._record.keep_first(count)
        self._history.forget()
        self._forget_policy()

    @property
    def _is_safe(self) -> bool:
        """Whether a broken limit would harm what it runs on, so that no test may be random."""
        return bool(self._settings.get("safe"))

    def _setting_names(self) -> list[str]:
        return setting_names(type(self))

    def _current_policy(self) -> Policy:
        """The policy, on its way to the user."""
        if (policy := self._policy()) is not self._checked_policy:
            self._checked_policy = policy
            self._warn_of_policy()
        return policy

    def _warn_of_policy(self) -> None:
        """Say what a user should know of a new policy. A subclass may add to it."""
        warn_if_nothing_is_feasible(self)
        warn_if_start_is_better(self)
        warn_if_untrained(self)

    def _require_idle(self, method: str) -> None:
        if self._is_learning:
            raise UsageError(
                f"{method}() cannot be called while the agent learns: have the callback return "
                "False, and call it afterwards."
            )

    @classmethod
    def _reopen(cls, env: EnvLike, **settings: Any) -> Self:
        """A new agent from stored settings, ready to take on the rest of its file."""
        return cls(env, **settings)
