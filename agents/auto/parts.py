"""The parts that an ablation can take out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """Each is on where it suits the problem. docs/ablations.md says what each is worth."""

    turned_axes: bool = True
    stretch: bool = True
    forgetting: bool = True
    level: bool = True
    steepening: bool = True
    ridge: bool = True
    warps: bool = True
    own_kernels: bool = True
    local_kernels: bool = True
    inflation: bool = True
    sharing: bool = True
    cliffs: bool = True
    step_floor: bool = True
    scouts: bool = True
    jumps: bool = True
    network_margin: bool = True
