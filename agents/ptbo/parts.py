"""The refinements of PT-BO by name, so that an ablation can switch each off."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """Which refinements are in use. The manual has what each gains."""

    # The opening
    inner_opening: bool = True
    rare_hits: bool = True
    # The bowl
    bowl: bool = True
    waves: bool = True
    careful_pruning: bool = True
    bowl_restarts: bool = True
    learnt_priors: bool = True
    noise_bands: bool = True
    robust_loss: bool = True
    censoring: bool = True
    # The Gaussian processes
    model_selection: bool = True
    warps: bool = True
    directions: bool = True
    task_kernel: bool = True
    penalties: bool = True
    failure_model: bool = True
    # The proposals
    centre_steps: bool = True
    centre_trials: bool = True
    trust_region: bool = True
    distant_starts: bool = True
    no_repeats: bool = True
    # The policy
    pessimism: bool = True
    mean_floor: bool = True
