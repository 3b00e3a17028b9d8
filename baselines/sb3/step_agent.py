"""An SB3 algorithm as an agent that learns from every step of an episodic problem."""

import warnings
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np

from ptme_gym.baselines.sb3.agent import LazyMethod, SB3Agent
from ptme_gym.baselines.sb3.presets import STEP_PRESETS
from ptme_gym.core.checks import Array, check_bool
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike
from ptme_gym.core.naming import plain
from ptme_gym.envs.episodes import STEPS
from ptme_gym.envs.episodic import EpisodicProblem
from ptme_gym.envs.observations import Flattening
from ptme_gym.learning.models import without_task
from ptme_gym.problem.foreign import EnvLike


class SB3StepAgent(SB3Agent):
    """Ordinary reinforcement learning on ``problem.make_env()``, within the same budget.

    An evaluation is the episodes that it is for any agent: one, unless the problem averages
    several. They run one after another in this process, so workers only share the tests. The
    result is one network from an observation and its task to an action, and no solutions.

    Args:
        preset: "ppo" or "sac". With an ``algorithm`` other than its own, it is left out.
        algorithm: The algorithm's class, from SB3, sb3-contrib or your own code.
        n_envs: Gather rollouts of the size that so many environments would.
        observe_task: With False the network is not shown the task, and learns on
            ``problem.make_env(observe_task=False)``.
        scale_observations: Standardise observations by their running mean and deviation.
        scale_reward: Divide rewards by the running deviation of the discounted return.
        settings: The algorithm's own arguments.
    """

    has_solutions = False
    _presets = STEP_PRESETS
    _switches: ClassVar[dict[str, bool]] = {"scale_observations": True, "scale_reward": True}

    def __init__(
        self, env: EnvLike, *, seed: int | None = None, preset: str | None = None, **settings: Any
    ) -> None:
        check_bool("observe_task", settings.get("observe_task", True))
        if "algorithm" in settings and preset in STEP_PRESETS:
            names = (settings["algorithm"], STEP_PRESETS[preset]["algorithm"])
            if len({str(plain(name)).rpartition(".")[2] for name in names}) > 1:
                preset = None
        super().__init__(env, seed=seed, preset=preset, **settings)

    @property
    def model(self) -> Any:
        """The SB3 model. It sees scaled observations; ``export_sb3`` gives one that takes raw."""
        return super().model

    @property
    def n_steps(self) -> int:
        """How many steps of the environment its evaluations took."""
        return int(np.sum(self.evaluations.outputs.get(STEPS, 0)))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """The action for one observation of ``problem.make_env()`` or a batch, as in SB3.

        It is always deterministic. If the task is hidden, it takes the environment's own.
        """
        trainer = self._trained()
        flat, source = Flattening(trainer.model.observation_space), "make_env() without a task"
        if not self._settings.get("observe_task", True):
            source = "make_env(observe_task=False)"
            if isinstance(self.problem, EpisodicProblem):
                flat = self.problem.episodes.network.observations
        values = flat.checked(observation, f"problem.{source}")
        options = {"state": state, "episode_start": episode_start, "deterministic": True}
        return trainer.actor().predict(values, **options)

    def export_sb3(self, path: PathLike) -> None:
        """Write a zip that the algorithm's ``load`` opens without ptme-gym.

        It takes the observations of ``problem.make_env()`` as they are: their scaling is inside.
        """
        self._trained().export(Path(path))

    def _trained(self) -> Any:
        """The trainer, on its policy's way to the user."""
        self._policy()  # an agent without a successful evaluation is refused
        if not (self._is_learning or vars(self.model)["_n_updates"]):
            warnings.warn(
                f"The policy is untrained: {self.n_steps:,} steps were too few for one update. "
                "Learn for longer, or lower n_steps or learning_starts.",
                stacklevel=3,
            )
        return self._method.trainer()

    def _current_policy(self) -> NoReturn:
        raise UsageError(
            f"{self.name} chooses each action from the observation and the task, so it has no "
            "controller's weights to give, draw or tabulate. Use agent.predict(observation) on "
            "problem.make_env(), or agent.export_sb3(path)."
        )

    def _make_method(self) -> LazyMethod:
        problem = self.problem
        is_loaded = not self._builds_at_once and problem.fitness_function is None
        if not (isinstance(problem, EpisodicProblem) or is_loaded):
            raise UsageError(
                f"{problem.name} is a one-step problem, and a step-by-step agent needs one from "
                "episodic_problem(). Use ppo or sac, without -steps."
            )
        return _StepMethod(self)


class _StepMethod(LazyMethod):
    def policy(self) -> Any:
        """There is none from tasks to solutions."""
        return None

    def actor(self) -> Any:
        """What chooses the actions in a test, from observations that end with the task."""
        trainer = self.trainer()
        return without_task(trainer.actor(), trainer.model.observation_space.shape[0])

    def _build(self) -> Any:
        from ptme_gym.baselines.sb3.stepwise import StepTrainer

        spaces = self._stored and self._stored["spaces"]
        return StepTrainer(self._agent, spaces, **self._agent._settings)
