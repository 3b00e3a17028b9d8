"""The parts that an ablation can take out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """All are on in ``Auto``. docs/ablations.md says what each is worth."""

    turned_axes: bool = True
    ridge: bool = True
    warps: bool = True
    own_kernels: bool = True
    local_kernels: bool = True
    inflation: bool = True
    cliffs: bool = True
    step_floor: bool = True
    scouts: bool = True
    jumps: bool = True
    network_margin: bool = True
