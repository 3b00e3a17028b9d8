"""A policy that can jump: several networks, and a gate that picks one of them for each task."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.network import Network
from ptme_gym.policy.wiring import switch


@dataclass(frozen=True)
class Switching:
    """The solution of the expert for which the gate's ``output`` is largest.

    The networks may differ in size. They share one activation, and none is squashed.
    """

    kind: ClassVar[str] = "switching"

    gate: Network
    experts: list[Network]

    def __post_init__(self) -> None:
        forms = {(one.activation, one.squash) for one in (self.gate, *self.experts)}
        if forms != {(self.gate.activation, False)}:
            raise ValueError("a gate and its experts must share one activation, and not squash")
        if len(self.gate.biases[-1]) != len(self.experts):
            raise ValueError("a gate must have one output for each expert")

    def __call__(self, tasks: Array) -> Array:
        chosen = self.gate.output(tasks).argmax(axis=1)[:, None]
        solutions = self.experts[0](tasks)
        for index, expert in enumerate(self.experts[1:], start=1):
            solutions = np.where(chosen == index, expert(tasks), solutions)
        return solutions

    def network(self) -> Network:
        return switch(self.gate, self.experts)

    def state(self) -> dict[str, Any]:
        return {"gate": self.gate.state(), "experts": [one.state() for one in self.experts]}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(Network.restored(state["gate"]), list(map(Network.restored, state["experts"])))
