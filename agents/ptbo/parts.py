"""The refinements of PT-BO by name, so that an ablation can switch each off."""


class Parts:
    """Which refinements are in use: all but those named. The manual has what each gains."""

    inner_opening = rare_hits = True
    bowl = waves = pruning = careful_pruning = bowl_restarts = True
    learnt_priors = noise_bands = robust_loss = censoring = True
    model_selection = warps = directions = task_kernel = penalties = failure_model = True
    centre_steps = centre_trials = trust_region = distant_starts = True
    pessimism = mean_floor = centre_default = True

    def __init__(self, *without: str) -> None:
        vars(self).update(dict.fromkeys(without, False))
