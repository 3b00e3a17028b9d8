"""What the rest of the toolkit knows of a policy, and how a stored one is read back."""

from importlib import import_module
from typing import Any, ClassVar, Protocol, Self

from ptme_gym.core.checks import Array
from ptme_gym.policy.network import Network

#: Each kind's class, as ``module:name`` in this folder.
_KINDS = {
    "network": "network:Network",
    "switching": "switching:Switching",
    "listed": "listed:Listed",
    "imitation": "own:Imitation",
    "grid": "lookup:Grid",
    "scattered": "lookup:Scattered",
}


class Policy(Protocol):
    """A function from a batch of unit tasks to unit solutions, which needs NumPy alone.

    Its call is portable code (see ``core/portable.py``), which gives it the ONNX and C exports.
    """

    #: Its name in ``_KINDS``, and in files.
    kind: ClassVar[str]

    def __call__(self, tasks: Array) -> Array: ...

    def network(self) -> Network:
        """The same function as one perceptron, which is all that SB3 can hold.

        Where there is none, a close one. The export measures the difference and warns of it.
        """

    def state(self) -> dict[str, Any]:
        """Nested arrays and JSON values."""

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """The inverse of ``state``."""


def store_policy(policy: Policy) -> dict[str, Any]:
    """A policy as an agent file keeps it."""
    return {"kind": policy.kind, **policy.state()}


def restore_policy(stored: dict[str, Any]) -> Policy:
    """The inverse of ``store_policy``. Formats 1 and 2 name no kind, and hold a network."""
    state = dict(stored)
    module, name = _KINDS[state.pop("kind", Network.kind)].split(":")
    return getattr(import_module(f"ptme_gym.policy.{module}"), name).restored(state)
