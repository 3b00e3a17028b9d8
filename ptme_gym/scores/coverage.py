"""The MR-QD-Score: how well a search's evaluations cover the tasks."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.scale import normalize
from ptme_gym.spaces.cells import best_per_cell, centroids, grid_cells, nearest

CELLS = ("grid", "cvt")
# With fewer grids than this, the score is little more than the best single evaluation.
_FEW_GRIDS = 5


def unit_scores(
    problem: Problem, evaluations: Evaluations, bounds: FitnessBounds
) -> tuple[Array, Array]:
    """The feasible evaluations: their tasks as fractions of the free sides, and their scores."""
    scores = normalize(bounds, evaluations.fitness, evaluations.tasks)
    known, box = evaluations.feasible & ~np.isnan(scores), problem.task_bounds
    return box.fractions(evaluations.tasks[known])[:, box.free].clip(0.0, 1.0), scores[known]


def qd_scores(tasks: Array, scores: Array, cells: str = "grid") -> tuple[Array, Array]:
    """Numbers of cells, and the QD-Score at each: the mean over cells of the best score.

    An empty cell counts 0, and a filled one at least that.
    """
    dim = tasks.shape[1]
    tasks = np.asfortranarray(tasks)
    if cells == "grid":
        sides = _grid_sides(dim)
        sizes = sides**dim
        assignments = (grid_cells(tasks, side) for side in sides)
    else:
        sizes = np.logspace(0, 5, 50).round().astype(int)
        assignments = (nearest(centroids(int(size), dim), tasks) for size in sizes)
    means = [
        best_per_cell(assigned, scores, size, empty=0.0).mean()
        for assigned, size in zip(assignments, sizes, strict=True)
    ]
    return sizes, np.array(means)


def coarse_grid_notice(cells: str, dim: int) -> str:
    """Why the MR-QD-Score says little with so many task values, or "" if it does not."""
    if cells != "grid" or (count := len(_grid_sides(dim))) >= _FEW_GRIDS:
        return ""
    return (
        f"With {dim} task values, the MR-QD-Score has only {count} grid{'s' * (count > 1)} and "
        'says little. To compare agents by it, run the study with cells="cvt" (--cells cvt).'
    )


def _grid_sides(dim: int) -> Array:
    return np.unique(np.logspace(0, 5 / dim, 50).astype(int))


def mr_qd_score(
    problem: Problem, evaluations: Evaluations, bounds: FitnessBounds, cells: str = "grid"
) -> float:
    """The mean of the QD-Scores over all resolutions."""
    scored = unit_scores(problem, evaluations, bounds)
    return float(qd_scores(*scored, cells)[1].mean())
