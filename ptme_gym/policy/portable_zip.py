"""Write an SB3 model so that it opens without ptme-gym, and under older NumPy and SB3."""

import copy
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.noise import ActionNoise

from ptme_gym.core.files import write_bytes

# These name classes that SB3 2.6 lacks. ``load`` makes them anew from the settings.
_REBUILT = ("lr_schedule", "exploration_schedule")
# ``learn`` sets these when it begins.
_PROGRESS = ("_last_obs", "_last_original_obs", "_last_episode_starts", "_last_lstm_states")


class Call:
    """Pickles as a call, and so unpickles as what that returns."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return self._call


def write_zip(model: Any, path: Path, exclude: Iterable[str] = (), **attributes: Any) -> None:
    """Save a model, with these attributes set and those in ``exclude`` left out.

    A name without an ending gets ``.zip``. The model stays as it is.
    """
    twin = copy.copy(model)
    vars(twin).update({name: _portable(value) for name, value in vars(model).items()}, **attributes)
    for name in ("clip_range", "clip_range_vf"):  # PPO has wrapped what it was given
        if callable(schedule := getattr(twin, name, None)):
            is_constant = np.ptp([schedule(left) for left in np.linspace(0, 1, 101)]) == 0
            given = getattr(schedule, "value_schedule", schedule)
            setattr(twin, name, schedule(1.0) if is_constant else given)
    twin.save(content := io.BytesIO(), exclude=[*_REBUILT, *_PROGRESS, *exclude])
    write_bytes(path if path.suffix else path.with_suffix(".zip"), content.getvalue())


def _portable(value: Any) -> Any:
    """A pickled array names modules that NumPy 1 lacks, so each becomes a call on a plain list."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return Call(np.array, value.tolist(), value.dtype.name)
    if isinstance(value, Box):
        ends = _portable(value.low), _portable(value.high)
        return Call(Box, *ends, value.shape, value.dtype.name)
    if isinstance(value, Discrete):
        return Call(Discrete, int(value.n))
    if isinstance(value, ActionNoise):
        twin = copy.copy(value)
        vars(twin).update({name: _portable(part) for name, part in vars(value).items()})
        return twin
    return value
