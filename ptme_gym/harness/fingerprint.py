"""Notice that a fitness has been edited, without calling it."""

import warnings

from ptme_gym.core.files import PathLike
from ptme_gym.evaluation.survey import Survey, short_names
from ptme_gym.problem.problem import Problem

_MAX_PARTS = 2_000
# What a Problem holds besides its fitness is compared as a setting, or does not matter.
_NOT_FITNESS = {
    *("name", "has_given_name", "given_test_tasks", "n_policy_tests", "head_start"),
    *("task_bounds", "solution_bounds", "gym_spaces", "vectorized"),
}

Fingerprint = dict[str, str]


def fingerprint(problem: Problem) -> Fingerprint:
    """A digest of each of the user's functions and constants that the fitness refers to."""
    parts = Survey(problem.fitness_function).digests
    paths = [path for path in parts if _NOT_FITNESS.isdisjoint(path.split("."))]
    return {path: parts[path] for path in paths[:_MAX_PARTS]}


def changed_parts(before: Fingerprint, now: Fingerprint) -> list[str]:
    """The parts that are in both, and differ. Earlier releases' paths are in no new one."""
    return [path for path, digest in before.items() if now.get(path, digest) != digest]


def warn_if_changed(before: Fingerprint | None, problem: Problem, folder: PathLike) -> None:
    """Warn that a folder's results came from another fitness than this problem's."""
    if changed := changed_parts(before or {}, fingerprint(problem)):
        warnings.warn(
            f"The fitness of {problem.name} seems to have changed ({short_names(changed)}) since "
            f"the evaluations in {folder} were made, and they are reused. Unless they still hold, "
            "choose another output folder.",
            stacklevel=4,
        )
