"""Arm: reach for a fixed target with a planar arm of any length and joint range."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptme_gym.core.checks import Array, check_int
from ptme_gym.envs.arm_reach import TARGET, fitness_bounds
from ptme_gym.problem.problem import Problem


class Arm(Problem):
    """A planar arm that starts at the origin along +x (Anne and Mouret, 2024).

    Task:
        ``joint_range`` and ``length``, both 0..1.

    Solution:
        ``joint_0`` and so on, each 0..1. Of n joints, joint i turns by
        ``(x_i - 0.5) * 2 pi * joint_range / n`` and is followed by a link of ``length / n``.

    Fitness:
        ``exp(-distance)`` from the tip to (0.5, 0.5). Scores are normalised for each task by the
        worst and best fitness that its arm can reach.

    Arguments:
        ``n_joints``, 10 by default.
    """

    def __init__(self, n_joints: int = 10) -> None:
        n_joints = check_int("n_joints", n_joints, 1, 1_000)
        super().__init__(
            _fitness,
            solution_bounds={f"joint_{index}": (0.0, 1.0) for index in range(n_joints)},
            task_bounds={"joint_range": (0.0, 1.0), "length": (0.0, 1.0)},
            vectorized=True,
            fitness_bounds=partial(fitness_bounds, n_joints=n_joints),
            name="PTMEArm-v0",
        )

    def best_fitness(self, tasks: ArrayLike) -> Any:
        """The fitness where the tip is as near to the target as each arm can reach."""
        rows, single = self.task_bounds.rows(tasks)
        best = fitness_bounds(rows, len(self.solution_bounds))[1]
        return float(best[0]) if single else best

    def picture(self, solution: Array | None, task: Array) -> Array:
        """The arm and its target."""
        from ptme_gym.envs import drawing

        title = f"joint range {task[0]:.2f}, length {task[1]:.2f}"
        if solution is None:
            solution = np.full(len(self.solution_bounds), 0.5)
        else:
            title += f", fitness {self.fitness(solution, task):.3f}"
        links = np.exp(1j * _headings(solution, task)) * task[1] / len(solution)
        joints = np.concatenate([[0], links.cumsum()])
        figure = drawing.new_figure(title)
        axes = figure.add_subplot(xlim=(-0.6, 1.1), ylim=(-0.8, 0.9), aspect=1)
        axes.plot(TARGET.real, TARGET.imag, "*", color=drawing.RED, ms=16)
        axes.plot(joints.real, joints.imag, "o-", color=drawing.BLUE, ms=3)
        return drawing.pixels(figure)


def _headings(solutions: Array, tasks: Array) -> Array:
    """The direction of each link, for one solution and task or for a batch."""
    turns = tasks.T[0] * 2 * np.pi / solutions.shape[-1]
    return ((solutions - 0.5).cumsum(axis=-1).T * turns).T


def _fitness(solutions: Array, tasks: Array) -> Array:
    if len(tasks) == 1:  # most of the arithmetic is then on scalars, and ten times as fast
        solutions, tasks = solutions[0], tasks[0]
    headings, link = _headings(solutions, tasks), tasks.T[1] / solutions.shape[-1]
    x = link * np.add.reduce(np.cos(headings), -1)
    y = link * np.add.reduce(np.sin(headings), -1)
    return np.array(np.exp(-np.hypot(x - TARGET.real, y - TARGET.imag)), ndmin=1)
