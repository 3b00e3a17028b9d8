"""Archery: hit a target at any distance, in any wind."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem

_SPEED = 70.0
_GRAVITY = 9.8
_RING = 0.061
_MAX_ANGLE = np.pi / 12


class Archery(Problem):
    """Aim an arrow that flies at 70 m/s (Anne and Mouret, 2024).

    Task:
        ``distance`` 5..40 m, and ``wind``, a sideways acceleration of -10..10 m/s^2.

    Solution:
        ``yaw`` and ``pitch``, each within pi/12 rad.

    Fitness:
        The ring that is hit: 1 at the centre, 0.1 less for every 6.1 cm, and 0 for a miss.
    """

    def __init__(self) -> None:
        super().__init__(
            _fitness,
            solution_bounds=dict.fromkeys(("yaw", "pitch"), (-_MAX_ANGLE, _MAX_ANGLE)),
            task_bounds={"distance": (5.0, 40.0), "wind": (-10.0, 10.0)},
            vectorized=True,
            fitness_bounds=(0.0, 1.0),
            name="PTMEArchery-v0",
            units={"distance": "m", "wind": "m/s²", "yaw": "rad", "pitch": "rad"},
        )

    def best_fitness(self, tasks: ArrayLike) -> Any:
        """1: the centre can be hit on every task."""
        rows, single = self.task_bounds.rows(tasks)
        return 1.0 if single else np.ones(len(rows))

    def picture(self, solution: Array | None, task: Array) -> Array:
        """The flight from the side and from above, and the face of the target."""
        from matplotlib.patches import Circle

        from ptme_gym.envs import drawing

        title = f"distance {task[0]:.1f} m, wind {task[1]:+.1f} m/s²"
        if solution is not None:
            title += f", fitness {self.fitness(solution, task):.1f}"
        figure = drawing.new_figure(title)
        axes = figure.subplot_mosaic([["side", "face"], ["above", "face"]])
        for ring, colour in enumerate(("#eeeeee", "#333333", "#56B4E9", "#D55E00", "#F0E442")):
            axes["face"].add_patch(Circle((0, 0), (10 - 2 * ring) * _RING, color=colour))
        axes["face"].set(xlim=(-0.8, 0.8), ylim=(-0.8, 0.8), aspect=1, xticks=[], yticks=[])
        for view, label in (("side", "height (m)"), ("above", "drift (m)")):
            axes[view].plot([task[0]] * 2, [-10 * _RING, 10 * _RING], color=drawing.RED, lw=3)
            axes[view].set(xlim=(0, 42), ylim=(-1.5, 1.5), ylabel=label)
        if solution is not None:
            ranges = np.linspace(0, task[0], 30)
            drift, height = _offsets(solution[0], solution[1], ranges, task[1])
            axes["side"].plot(ranges, height, color=drawing.BLUE)
            axes["above"].plot(ranges, drift, color=drawing.BLUE)
            axes["face"].plot(drift[-1], height[-1], "X", color="white", mec="black", ms=9)
        return drawing.pixels(figure)


def _offsets(yaw: Array, pitch: Array, distance: Array, wind: Array) -> tuple[Array, Array]:
    """How far to the side and up the arrow is when it has come ``distance`` metres."""
    level_speed = _SPEED * np.cos(yaw)
    time = distance / (level_speed * np.cos(pitch))
    drift = (wind * time / 2 - _SPEED * np.sin(yaw)) * time
    height = (level_speed * np.sin(pitch) - _GRAVITY * time / 2) * time
    return drift, height


def _fitness(solutions: Array, tasks: Array) -> Array:
    # A lone row's values become scalars, on which arithmetic is ten times as fast.
    rows = 0 if len(tasks) == 1 else slice(None)
    miss = np.hypot(
        *_offsets(solutions[rows, 0], solutions[rows, 1], tasks[rows, 0], tasks[rows, 1])
    )
    return np.array(np.maximum(0.0, 10 - np.floor(miss / _RING)) / 10, ndmin=1)
