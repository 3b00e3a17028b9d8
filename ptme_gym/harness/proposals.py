"""The settings that an agent's trials try. Optuna proposes them."""

import inspect
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ptme_gym.core.errors import UsageError, require_extra
from ptme_gym.core.naming import parameters_of, plain
from ptme_gym.core.sharing import shareable
from ptme_gym.learning.agent import Agent
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.sides import Choice, Integer, Levels, Log

#: A number for each setting: its value, or its place among the labels or levels.
Point = dict[str, Any]


class Proposer:
    """Proposes points of a space, which is a dict of sides as in a problem's bounds."""

    def __init__(self, space: Any) -> None:
        require_extra("tune", "optuna")
        if not isinstance(space, Mapping) or not all(isinstance(name, str) for name in space):
            raise UsageError(
                f"A search space is a dict such as {{'sigma': Log(0.01, 1)}}, got {space!r:.80}."
            )
        self._options: dict[str, Sequence[Any]] = {}
        self._distributions = {name: self._read(name, side) for name, side in space.items()}

    def describe(self) -> dict[str, Any]:
        """The space as JSON values."""
        return {
            name: shareable(plain(self._options[name]))
            if name in self._options
            else [one.low, one.high, type(one.low).__name__, "log" if one.log else "linear"]
            for name, one in self._distributions.items()
        }

    def defaults(self, agent: Agent, source: Any) -> Point:
        """Those of an agent's default settings that lie in the space."""
        algorithm = getattr(getattr(agent, "model", None), "__class__", None)
        makers = (getattr(agent, "search_class", None), type(agent), algorithm, source)
        known = {"resolution": None} | {
            name: parameter.default
            for maker in makers
            for name, parameter in parameters_of(maker).items()
            if parameter.default is not inspect.Parameter.empty
        }
        point = {}
        for name, one in self._distributions.items():
            with suppress(KeyError, TypeError, ValueError):
                values = [_entry(known | agent.settings, one) for one in name.split(",")]
                value = values if values[1:] else values[0]
                if name in self._options:
                    point[name] = plain(self._options[name]).index(plain(value))
                elif one.low <= value <= one.high:
                    point[name] = type(one.low)(value)
        return point

    def propose(self, number: int, scored: list[tuple[Point, float]], fixed: Point) -> Point:
        """The point of a trial. It follows from the trial's number and these earlier scores."""
        import optuna

        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(logging.WARNING)
        try:
            sampler = optuna.samplers.TPESampler(n_startup_trials=1, seed=number)
            study = optuna.create_study(direction="maximize", sampler=sampler)
            for point, score in scored:
                study.add_trial(
                    optuna.trial.create_trial(
                        params=point,
                        distributions=self._distributions,
                        value=-math.inf if math.isnan(score) else score,
                    )
                )
            study.enqueue_trial(fixed)
            return dict(study.ask(self._distributions).params)
        finally:
            optuna.logging.set_verbosity(verbosity)

    def values(self, point: Point) -> dict[str, Any]:
        """The value of each setting at a point."""
        found: dict[str, Any] = {}
        for name, at in point.items():
            value = self._options[name][at] if name in self._options else at
            found |= (
                dict(zip(name.split(","), value, strict=True)) if "," in name else {name: value}
            )
        return found

    def settings(self, point: Point, fixed: dict[str, Any]) -> dict[str, Any]:
        """An agent's settings at a point, with those that are fixed."""
        settings = dict(fixed)
        for name, value in self.values(point).items():
            *outer, last = name.split(".")
            inner = settings
            for key in outer:
                inner[key] = dict(inner.get(key) or {})
                inner = inner[key]
            inner[last] = value
        return settings

    def _read(self, name: str, side: Any) -> Any:
        from optuna import distributions

        if isinstance(side, Choice) and side.labels:  # its labels may be any objects here
            self._options[name] = side.labels
            return distributions.CategoricalDistribution(range(len(side.labels)))
        box = Bounds("setting", {name: side})
        if isinstance(side, Levels):
            self._options[name] = sorted(side.values)
            return distributions.IntDistribution(0, len(side.values) - 1)
        if isinstance(side, Integer):
            return distributions.IntDistribution(int(side.low), int(side.high))
        return distributions.FloatDistribution(
            float(box.low[0]), float(box.high[0]), log=isinstance(side, Log)
        )


def _entry(settings: Any, name: str) -> Any:
    for key in name.split("."):
        settings = settings[key]
    return settings
