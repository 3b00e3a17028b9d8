"""Measure how far each Door-Pulling shortcut moves the score from the full simulation's.

Prints a Markdown table: python benchmarks/door_shortcuts.py --episodes 300
"""

import argparse
import time
from dataclasses import fields, replace

import numpy as np

from ptme_gym.envs.door import NO_SHORTCUTS, DoorPulling, Shortcuts

GRASP = np.array([-0.02, 0.0, 0.0, 1.2, np.pi / 2, -0.3, -0.3, 0.0, 0.8])
GRASP_NOISE = np.array([0.03, 0.03, 0.05, 0.3, 0.2, 0.06, 0.06, 0.06, 0.3])
OPEN = 1.0  # degrees

SETTINGS = {
    "none": NO_SHORTCUTS,
    **{field.name: replace(NO_SHORTCUTS, **{field.name: True}) for field in fields(Shortcuts)},
    "all": Shortcuts(),
}


def play(
    problem: DoorPulling, solutions: np.ndarray, tasks: np.ndarray, shortcuts: Shortcuts
) -> tuple[np.ndarray, float]:
    """The scores in degrees, and the CPU seconds that an episode took on average."""
    start = time.process_time()
    scores = [
        90.0 * problem.simulate(solution, task, shortcuts).fitness
        for solution, task in zip(solutions, tasks, strict=True)
    ]
    return np.array(scores), (time.process_time() - start) / len(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=300, help="of each kind of solution")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.episodes < 1:
        parser.error("--episodes must be at least 1")

    problem, count = DoorPulling(), arguments.episodes
    rng = np.random.default_rng(arguments.seed)
    tasks = problem.task_bounds.from_unit(rng.random((count, len(problem.task_bounds))))
    samples = {
        "random": problem.solution_bounds.from_unit(rng.random((count, len(GRASP)))),
        "near a grasp": GRASP + GRASP_NOISE * rng.standard_normal((count, len(GRASP))),
    }
    problem.fitness(GRASP, tasks[0])  # load the robot before the clock runs

    print(
        "| solutions | shortcuts | opened | lost | gained | off by over 1° "
        "| mean error | worst error | CPU s an episode |"
    )
    print("|---" * 9 + "|")
    for kind, solutions in samples.items():
        results = {
            name: play(problem, solutions, tasks, shortcuts) for name, shortcuts in SETTINGS.items()
        }
        full = results["none"][0]
        for name, (scores, seconds) in results.items():
            error, opened = np.abs(scores - full), scores > OPEN
            print(
                f"| {kind} | {name} | {opened.sum()} | {(~opened & (full > OPEN)).sum()} "
                f"| {(opened & (full <= OPEN)).sum()} | {(error > 1.0).sum()} "
                f"| {error.mean():.2f}° | {error.max():.1f}° | {seconds:.3f} |",
                flush=True,
            )
    problem.close()


if __name__ == "__main__":
    main()
