"""An environment's observations as flat vectors, which is how controllers and networks see them."""

from collections.abc import Iterator
from functools import reduce
from operator import getitem
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError

_ARRAYS = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary


class Flattening:
    """In the order of Gymnasium's ``flatten``, and likewise with a Discrete one-hot.

    Unlike that, it takes batches, and a Dict with an empty one in it.

    Attributes:
        box: The space of the flat vectors.
        layout: The name and the size of each part.
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        self._parts = dict(_parts(space, ()))
        if not self._parts or not all(isinstance(one, _ARRAYS) for one in self._parts.values()):
            raise UsageError(
                f"The observations must be a Box or Discrete, or a Dict or Tuple of those, got "
                f"{space}. Give a function that wraps the environment in "
                "gymnasium.wrappers.TransformObservation."
            )
        self.box: Any = spaces.flatten_space(spaces.Tuple(self._parts.values()))
        self.layout = [
            ["observation" + "".join(f"[{key!r}]" for key in path), int(spaces.flatdim(part))]
            for path, part in self._parts.items()
        ]
        self._is_box = isinstance(space, spaces.Box)

    def one(self, observation: Any) -> Array:
        """An observation that the environment gave."""
        if self._is_box:
            return np.asarray(observation).ravel()
        return np.concatenate([spaces.flatten(*pair) for pair in self._pairs(observation)])

    def rows(self, batch: Any) -> Array:
        """A batch that a vector environment gave."""
        if self._is_box:
            return np.reshape(batch, (-1, *self.box.shape))
        pairs = self._pairs(batch)
        return np.hstack([[spaces.flatten(part, row) for row in rows] for part, rows in pairs])

    def checked(self, observation: Any, source: str) -> Array:
        """A user's observation or batch, as finite floats. ``source`` gives such ones."""
        is_pair = isinstance(observation, tuple) and not isinstance(self.space, spaces.Tuple)
        if is_pair and observation and isinstance(observation[-1], dict):
            raise UsageError("reset() returns (observation, info): pass the observation alone.")
        if self._is_box:
            values = self._checked_array(observation, source)
        else:
            values = self._checked_parts(observation, source)
        if not np.isfinite(values).all():
            raise UsageError("The observation has NaN or infinity in it: give finite numbers.")
        return values

    def _checked_array(self, observation: Any, source: str) -> Array:
        values, shape = as_floats("The observation", observation), self.space.shape or ()
        if shape not in (values.shape, values.shape[1:]):
            raise UsageError(
                f"The observation has shape {values.shape}; give shape {shape} for one or "
                f"({', '.join(['n', *map(str, shape)])}) for a batch, as {source} does."
            )
        return self.one(values) if values.shape == shape else self.rows(values)

    def _checked_parts(self, observation: Any, source: str) -> Array:
        try:
            is_batch = any(np.ndim(one) > len(part.shape) for part, one in self._pairs(observation))
            values = self.rows(observation) if is_batch else self.one(observation)
            if values.shape[-1:] == self.box.shape:
                return values.astype(float)
        except (LookupError, TypeError, ValueError):
            pass
        raise UsageError(
            f"The observation {observation!r:.80} does not fit {self.space}: give one or a batch, "
            f"as {source} does."
        )

    def _pairs(self, observation: Any) -> list[tuple[Any, Any]]:
        return [(part, reduce(getitem, path, observation)) for path, part in self._parts.items()]


def _parts(space: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each innermost space, with the keys that lead to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        members = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, part in members:
            yield from _parts(part, (*path, key))
    else:
        yield path, space
