"""The adapter from an SB3 algorithm to the agent contract."""

from typing import Any, ClassVar, Self

from ptme_gym.baselines.sb3.presets import PRESETS
from ptme_gym.core.checks import check_bool, check_choice, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import split_settings
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.method import Method
from ptme_gym.problem.foreign import EnvLike


class SB3Agent(Agent):
    """An SB3 algorithm, on an environment that spends the same budget as every other agent.

    Args:
        preset: A name in ``PRESETS`` whose settings the others override.
        algorithm: The algorithm's class, from SB3, sb3-contrib or your own code.
        n_envs: How many evaluations one step makes, and so how many workers can share it.
        symmetric: Show the algorithm tasks and actions in -1..1, not 0..1. A new policy's mean is
            0, which is then the middle of the box and not a corner.
        scale_reward: Show it rewards of about 0..1, whatever the scale of the fitness. With limits
            they are the environment's, which need no scaling.
        settings: The arguments of the algorithm and of its policy. A number for ``action_noise`` is
            the standard deviation of normal noise.
    """

    _method: "LazyMethod"
    _builds_at_once = True
    _presets: ClassVar[dict[str, dict[str, Any]]] = PRESETS
    #: The settings of our own that are on or off, with their defaults.
    _switches: ClassVar[dict[str, bool]] = {"symmetric": True, "scale_reward": True}

    def __init__(
        self, env: EnvLike, *, seed: int | None = None, preset: str | None = None, **settings: Any
    ) -> None:
        options, settings = split_settings(Agent, settings)
        super().__init__(env, seed=seed, **options)
        chosen = {}
        if preset is not None:
            chosen = self._presets[check_choice("preset", preset, tuple(self._presets))]
        self._settings.update({"n_envs": 1, **self._switches, **chosen, **settings})
        if isinstance(settings.get("policy_kwargs"), dict):
            self._settings["policy_kwargs"] = (
                chosen.get("policy_kwargs", {}) | settings["policy_kwargs"]
            )
        if "algorithm" not in self._settings:
            raise UsageError("Give an SB3 class as algorithm, or a preset such as 'ppo'.")
        check_int("n_envs", self._settings["n_envs"], 1, 100_000)
        for name in self._switches:
            check_bool(name, self._settings[name])
        self._method = self._make_method()
        if self._builds_at_once:  # so that SB3 refuses bad settings now
            self._method.trainer()

    @classmethod
    def _reopen(cls, env: EnvLike, **settings: Any) -> Self:
        agent = cls.__new__(cls)
        # Solving with the stored policy needs no torch.
        agent._builds_at_once = False  # noqa: SLF001
        cls.__init__(agent, env, **settings)
        return agent

    @property
    def model(self) -> Any:
        """The SB3 model. It sees the spaces of ``Actions``, not the environment's."""
        return self._method.trainer().model

    def _make_method(self) -> "LazyMethod":
        return LazyMethod(self)


class LazyMethod(Method):
    """A ``Trainer`` that is built on first use, since that loads torch."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._stored: dict[str, Any] | None = None
        self._built: Any = None

    def trainer(self) -> Any:
        if self._built is None:
            trainer = self._build()
            if self._stored:
                trainer.restore(self._stored)
            self._built, self._stored = trainer, None
        return self._built

    def _build(self) -> Any:
        from ptme_gym.baselines.sb3.one_step import OneStepTrainer

        return OneStepTrainer(self._agent, **self._agent._settings)

    def advance(self, loop: Loop) -> None:
        self.trainer().train(loop)
        self._agent._forget_policy()

    def policy(self) -> Any:
        return self.trainer().policy()

    def diagnostics(self) -> dict[str, float]:
        return self.trainer().losses()

    def is_untrained(self) -> bool:
        """Whether the budget ended before the first update. A stored model is not loaded for it."""
        return self._built is not None and getattr(self._built.model, "_n_updates", None) == 0

    def state(self) -> dict[str, Any]:
        return self._stored or self.trainer().state()

    def restore(self, state: dict[str, Any]) -> None:
        self._stored, self._built = state, None
