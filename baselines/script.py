"""A user's own RL code, which drives the environment itself, as an agent."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ptme_gym.baselines.own_method import OwnPolicyAgent, diagnostics_of, made_by
from ptme_gym.baselines.script_env import Interruption, ScriptEnv
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import OwnGlobalRandom
from ptme_gym.core.naming import is_description, parameters_of, split_settings
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.method import Method
from ptme_gym.policy.own import OwnPolicy
from ptme_gym.problem.foreign import EnvLike

# A script that leaves more than this share of its steps unused is warned of.
_UNUSED_SHARE = 0.1
# A step that is made again is the same to within float32's rounding.
_SAME = 1e-5


def is_script(agent: Any) -> bool:
    """Whether this is a class with ``learn`` and ``predict``, or a ``partial`` of one."""
    kind = agent.func if isinstance(agent, partial) else agent
    has_both = hasattr(kind, "learn") and hasattr(kind, "predict")
    return isinstance(kind, type) and has_both and not hasattr(kind, "ask")


class ScriptAgent(OwnPolicyAgent):
    """Runs a class with ``learn(total_timesteps)`` and ``predict(observation, deterministic)``.

    Each step of its environment is one evaluation, and it is stopped at the first that the budget
    does not allow. To resume, a new object makes the same steps again and is given the recorded
    results, so nothing of it is pickled.

    Args:
        script: The class, which is called as ``script(env, seed, **settings)``.
    """

    def __init__(
        self, env: EnvLike, *, script: Any, seed: int | None = None, **settings: Any
    ) -> None:
        options, own = split_settings(Agent, settings)
        super().__init__(env, seed=seed, **options)
        self._settings.update(script=script, **own)
        self._method = _Driver(self, script, own)


class _Driver(Method):
    """The script as a method. What it does follows from its seed, its calls and the record."""

    def __init__(self, agent: Agent, source: Any, settings: dict[str, Any]) -> None:
        self._agent = agent
        self._source = source
        self._settings = settings
        #: The steps that each call of ``learn`` so far was asked for.
        self._calls: list[int] = []
        self._loop: Loop | None = None
        self._is_running = False
        self._script: Any = None
        if not is_description([source, settings]):
            self._begin()

    def advance(self, loop: Loop) -> None:
        self._loop = loop
        try:
            self._catch_up()
            while loop.remaining:
                self._calls.append(loop.remaining)
                self._catch_up()
        finally:
            self._loop = None
            self._agent._forget_policy()

    def policy(self) -> OwnPolicy:
        if not self._is_running and (self._script is None or self._row < len(self._agent._record)):
            self._catch_up()
        spaces = self._agent.problem.gym_spaces

        def solve(tasks: Array) -> Array:
            actions = self._predict(spaces.observations(spaces.task.from_unit(tasks)))
            return spaces.solution.to_unit(spaces.solutions(actions))

        return OwnPolicy(solve, spaces)

    def diagnostics(self) -> dict[str, float]:
        return diagnostics_of(self._script)

    def check_total(self, total: int) -> None:
        self._require_source()

    def state(self) -> dict[str, Any]:
        return {"calls": self._calls}

    def restore(self, state: dict[str, Any]) -> None:
        self._calls = list(state["calls"])

    def _require_source(self) -> None:
        if is_description([self._source, self._settings]):
            raise UsageError(
                "To go on, pass your class, and any setting that is not JSON: "
                "load_agent(path, env, script=...)."
            )

    def _begin(self) -> None:
        """Make the script anew, before its first step."""
        self._require_source()
        agent = self._agent
        self._row = 0
        self._n_calls = 0
        self._was_stopped = False
        self._random = OwnGlobalRandom(agent.seed)
        #: The resets before its first step: one for each copy in a vector environment.
        self._n_envs = 0
        self._env = self._new_env()
        by_name = "seed" in parameters_of(self._source)
        arguments = (self._env,) if by_name else (self._env, agent.seed)
        settings = {"seed": agent.seed, **self._settings} if by_name else self._settings
        try:
            with self._random.swapped():
                self._script = made_by(
                    self._source, "(env, seed, **settings)", *arguments, **settings
                )
        except Interruption as stop:
            raise stop.error or UsageError(
                "Every step is an evaluation, so a script may take its first in learn()."
            ) from None

    def _new_env(self) -> ScriptEnv:
        def count_reset() -> None:
            self._n_envs += not self._row

        return ScriptEnv(self._agent, self._evaluate, lambda: self._row, count_reset)

    def _catch_up(self) -> None:
        """Make the calls that this object has not made. One that was stopped cannot go on."""
        if self._script is None or self._was_stopped:
            self._begin()
        self._is_running = True
        try:
            for steps in self._calls[self._n_calls :]:
                self._was_stopped = True
                with self._random.swapped():
                    self._learn(steps)
                self._was_stopped = False
                self._n_calls += 1
        except Interruption as stop:
            if stop.error:
                raise stop.error from stop.error.__cause__
        finally:
            self._is_running = False

    def _learn(self, steps: int) -> None:
        """Have it learn for so many steps. What it leaves goes to its policy as it stands."""
        end = self._row + steps
        while (first := self._row) < end:
            self._script.learn(steps)
            # Rounding down to whole rollouts leaves less than it takes. A vector environment whose
            # every second step only resets takes half, and at most one more step of each copy.
            if not 0 < 2 * (self._row - first) <= steps + self._n_envs:
                break
        if (left := end - self._row) <= 0:
            return
        if left > _UNUSED_SHARE * steps:
            warnings.warn(
                f"{self._agent.name} took {steps - left:,} of the {steps:,} steps that learn() "
                "asked for. Its policy made the rest, and did not learn from them.",
                stacklevel=1,
            )
        env = self._new_env()
        env.reset(seed=self._agent.seed + end)  # the script's own stays as it was left
        for _ in range(left):
            env.step(self._predict(env.reset()[0][None])[0])

    def _evaluate(self, tasks: Array, solutions: Array) -> Outcomes:
        """The results of the script's next rows: from the record, or else from the budget."""
        record = self._agent._record
        rows = slice(self._row, self._row + len(tasks))
        known = len(record.tasks[rows])
        same = np.allclose(record.tasks[rows], tasks[:known], rtol=_SAME, atol=0)
        if not (same and np.allclose(record.solutions[rows], solutions[:known], _SAME, 0)):
            raise UsageError(
                f"{self._agent.name} cannot go on, since with the same seed it takes another step "
                f"{self._row + 1:,} than before. Seed each of its generators from its argument "
                "seed, and start the run anew."
            )
        if known < len(tasks) and self._loop and self._loop.remaining:
            with self._random.swapped():
                self._loop.spend(tasks[known:], solutions[known:], lambda results: None)
        self._row = min(rows.stop, len(record))
        if self._row < rows.stop:
            raise Interruption
        return record.results[rows]

    def _predict(self, observations: Array) -> Array:
        """The actions for a batch. A script that takes no batch is asked for one at a time."""
        space = self._agent.problem.gym_spaces.action

        def actions_for(shown: Array) -> Array:
            answer = self._script.predict(shown, deterministic=True)
            return np.asarray(answer[0] if isinstance(answer, tuple) else answer, float)

        with OwnGlobalRandom(self._agent.seed).swapped():
            actions = np.empty(0)
            with suppress(Exception):  # a real fault shows below
                actions = actions_for(observations)
            if actions.shape != (len(observations), *space.shape):
                actions = np.array([actions_for(one).ravel() for one in observations])
        return space.rows(actions.reshape(len(observations), -1), clip=True)[0]
