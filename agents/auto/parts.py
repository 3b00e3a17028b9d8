"""The parts of the search, which an ablation can take out, and the problems that each suits."""

from dataclasses import dataclass, replace

#: With more solution and task values than this, the solutions take long to settle.
FEW_VALUES = 12
# An evaluation shows only its side of a cliff, which locates that among at most so many values.
_MOST_AT_CLIFF = 8


@dataclass(frozen=True)
class Parts:
    """docs/ablations.md says what each is worth."""

    turned_axes: bool = True
    stretch: bool = True
    small_batches: bool = True
    forgetting: bool = True
    level: bool = True
    steepening: bool = True
    ridge: bool = True
    warps: bool = True
    own_kernels: bool = True
    local_kernels: bool = True
    inflation: bool = True
    sharing: bool = True
    challenges: bool = True
    cliffs: bool = True
    step_floor: bool = True
    scouts: bool = True
    jumps: bool = True
    network_margin: bool = True

    def suited(self, n_values: int, has_limits: bool) -> "Parts":
        """Without those that would not help a problem."""
        # Stated limits may hold only beyond a cliff, so with those both its sides are modelled.
        cliffs = self.cliffs and n_values <= _MOST_AT_CLIFF and not has_limits
        if n_values > FEW_VALUES:  # a region's own kernels would overfit, and understate errors
            return replace(self, cliffs=cliffs, local_kernels=False)
        return replace(self, cliffs=cliffs, stretch=False, small_batches=False, forgetting=False)
