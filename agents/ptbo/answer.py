"""Turn a model into the policy network."""

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.agents.ptbo.descent import Aims, lowest
from ptme_gym.agents.ptbo.model import CHUNK, Model, Outlook
from ptme_gym.agents.ptbo.region import Box, Region
from ptme_gym.agents.ptes.network import fit_network
from ptme_gym.core.checks import Array
from ptme_gym.policy.network import Policy

# The model is searched on so many tasks for each evaluation, within these limits. If the bowl
# carries the shape, half of the most are enough.
_SEARCHED_EACH, _MIN_SEARCHED, _MAX_SEARCHED = 4, 256, 1_024
#: The network learns from so many: enough to follow a wiggly start or bowl.
N_EXAMPLES = 16_384
# A rough model needs no exact copy: the network trains so many steps for each evaluation.
_STEPS_EACH, _MIN_STEPS, _MAX_STEPS = 5, 400, 2_500
# The policy adds this many deviations to the cost, and so keeps near what has been tried.
_CAUTION = 0.5
# It leaves the bowl's centre only for a gain of so many deviations.
_PROOF = 1.0


def best_solutions(model: Model, region: Region, tasks: Array, rng: np.random.Generator) -> Array:
    """The model's best unit solution for each task. The first tasks must be evenly spread."""
    most = _MAX_SEARCHED // 2 if model.best.guided else _MAX_SEARCHED
    count = min(max(_SEARCHED_EACH * model.fit.count, _MIN_SEARCHED), most)
    searched, box = tasks[:count], region.box(tasks, model.data).spanned_by(model.data.points)
    n = len(searched)
    aims = Aims(np.full(n, _CAUTION), np.zeros(n, bool), np.full(n, np.inf))
    points = lowest(model, model.best, searched, box[:count], aims, rng)
    if model.best.guided:
        points = _unless_doubtful(model, searched, points, box[:count])
    # Every other task copies the nearest searched one, moving along with the bowl's centre.
    chunks = np.array_split(tasks, 1 + len(tasks) // count)
    nearest = np.concatenate([squared_distances(part, searched).argmin(axis=1) for part in chunks])
    copies = points[nearest]
    if model.best.guided:
        centres = box.clip(model.centres(tasks))
        copies += model.best.process.trend.trust * (centres - centres[nearest])
    return box.solutions(box.clip(copies))


def _unless_doubtful(model: Model, tasks: Array, points: Array, box: Box) -> Array:
    """The points where they clearly beat the bowl's centre, and that centre elsewhere."""
    centres = box.solutions(box.clip(model.centres(tasks))) - box.shift
    for start in range(0, len(tasks), CHUNK):
        rows = slice(start, start + CHUNK)
        outlook = Outlook(model, model.best, tasks[rows])
        proof = np.full(len(tasks[rows]), _PROOF)
        doubtful = outlook.score(points[rows], proof)[0] > outlook.score(centres[rows], None)[0]
        points[rows][doubtful] = centres[rows][doubtful]
    return points


def network(
    model: Model | None, tasks: Array, solutions: Array, rng: np.random.Generator
) -> Policy:
    """The network that gives these solutions, most exactly where the valley is narrow."""
    whitening = np.eye(solutions.shape[1])
    if model and model.fit.bowl and model.best.guided:
        whitening = model.fit.bowl.bowl.axes().T
    steps = int(np.clip(_STEPS_EACH * (model.fit.count if model else 0), _MIN_STEPS, _MAX_STEPS))
    return fit_network(tasks, solutions, whitening[None], np.zeros(len(tasks), int), rng, steps)
