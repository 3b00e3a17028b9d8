"""What all of a user's own methods share: their policy is the one that is used and scored."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ptme_gym.agents.search import Search, SearchAgent
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.agent import Agent
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.own import Imitation, OwnPolicy

#: How to get a loaded agent's own policy back.
OWN_POLICY_MEND = (
    " For the policy itself, define your Search before load_agent, with a state() that holds what "
    "it has learnt; or pass your class to load_agent, as optimizer= or script=."
)


class OwnPolicyAgent(Agent):
    """An agent whose method may give any function as its policy.

    A file holds an imitation of that. The method's own is taken again if it can be made anew.
    """

    _lacks_own = False

    def _policy(self) -> Policy:
        policy = super()._policy()
        if not isinstance(policy, Imitation):
            policy = self._as_policy(policy)
        elif not self._lacks_own:
            policy = self._instead_of(policy)
        self._latest_policy = policy
        return policy

    def _as_policy(self, given: Any) -> Policy:
        is_ours = type(given).__module__.startswith("ptme_gym.")
        return given if is_ours else OwnPolicy(given, self.problem.gym_spaces)

    def _instead_of(self, imitation: Imitation) -> Policy:
        with suppress(UsageError):  # the user's code is not at hand
            if imitation.stands_for(own := self._as_policy(self._method.policy())):
                return own
        self._lacks_own = True
        imitation.warn("An agent file", OWN_POLICY_MEND)
        return imitation


def agent_class_of(search: type[Search]) -> type[SearchAgent]:
    """The agent class that runs a user's search, and goes by its name."""
    names = {"__module__": search.__module__, "__qualname__": search.__qualname__}
    return type(search.__name__, (SearchAgent, OwnPolicyAgent), {"search_class": search, **names})


def made_by(maker: Callable[..., Any], form: str, *arguments: Any, **settings: Any) -> Any:
    """Call a user's class or function. ``form`` says how, for the error if it cannot be."""
    try:
        return maker(*arguments, **settings)
    except TypeError as error:
        name = getattr(maker, "__name__", "the agent")
        raise UsageError(f"Cannot call {name} with {form}: {error}.") from error


def diagnostics_of(method: Any) -> dict[str, float]:
    """The TensorBoard tags of a user's object, if it has ``diagnostics()``."""
    if not callable(report := getattr(method, "diagnostics", None)):
        return {}
    values = report()
    try:
        return {str(tag): float(value) for tag, value in values.items() if value is not None}
    except (AttributeError, TypeError, ValueError):
        raise UsageError(
            f"diagnostics() must return {{tag: number}}, got {values!r:.80}."
        ) from None
