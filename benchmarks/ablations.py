"""Switch off one part of PT-BO, for ``--without`` in auto_quality.py and ptbo_quality.py."""

from contextlib import nullcontext
from unittest import mock

import numpy as np

from ptme_gym.agents.ptbo import (
    bowl_fit,
    kernel,
    model,
    outputs,
    patch,
    readings,
    search,
    solver,
    teacher,
    warps,
)
from ptme_gym.agents.ptbo.guide import Guide
from ptme_gym.agents.ptbo.tuning import Tuning


def _pinned(name, value):
    """A kernel's parameter, held at one value."""
    return mock.patch.dict(kernel._PRIORS, {name: kernel.Prior(value, 1, 1, value, value)})


PARTS = {
    "bowl": lambda: mock.patch.object(Guide, "of", lambda *_: None),
    "waves": lambda: mock.patch.object(bowl_fit, "revise_waves", lambda bowl, *_: bowl),
    "elite_steps": lambda: mock.patch.object(search, "_ELITE_STEPS", 0.0),
    "step": lambda: mock.patch.object(patch, "_DISTINCT", np.inf),
    "outliers": lambda: mock.patch.object(readings, "_MOST_OUTLIERS", 0.0),
    "warps": lambda: mock.patch.object(
        warps.Warp, "tries", lambda values: warps.Warp.straight(values.shape[1])[None]
    ),
    "tangents": lambda: mock.patch.object(outputs, "_TANGENT_ROUNDS", 1),
    "proposal_margin": lambda: mock.patch.object(search, "_PROPOSAL_MARGIN", 0.0),
    "ridge": lambda: _pinned("ridge_share", 0.0),
    "level": lambda: _pinned("level", -30.0),
    "noise_slopes": lambda: _pinned("noise_slopes", 0.0),
    "turns": lambda: _pinned("turns", 0.0),
    "stretch": lambda: mock.patch.object(Tuning, "stretched", lambda tuning, *_: tuning),
    "local_kernels": lambda: mock.patch.object(model.Model, "_is_local", False),
    "rare_hits": lambda: mock.patch.object(search, "_NEAR_SHARE", 0.0),
    "untried": lambda: mock.patch.object(search, "_UNTRIED_SHARE", 0.0),
    "scouts": lambda: mock.patch.object(search, "_SCOUT_SHARE", 0.0),
    "blind_scouts": lambda: mock.patch.object(search, "_BLIND_FROM", 1e12),
    "short_descents": lambda: mock.patch.object(solver, "_SHORTENING", 0),
    "network_margin": lambda: mock.patch.object(teacher, "_NETWORK_SHARE", 0.0),
}


def without(part):
    """A context in which the search lacks a part; with "" it lacks none."""
    return PARTS[part]() if part else nullcontext()
