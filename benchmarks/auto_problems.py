"""Small design problems with a load or a size as the task.

They have what the simulators of ``engineering.py`` lack: outputs with long tails, failed
evaluations, whole values, linear constraints, a kink at the optimum, and a huge overhead. Each
limit is a ratio that must stay below 1.
"""

import numpy as np
from scipy.stats import binom

from ptme_gym import Integer, Linear, Problem


def _problem(outputs, solution_bounds, task_bounds, **options):
    def simulate(solutions, tasks):
        cost, *ratios = outputs(*solutions.T, *tasks.T)
        return {"cost": cost, "ratios": np.column_stack(ratios)}

    limits = {"objective": "cost", "minimize": True, "constraints": {"ratios": (None, 1)}}
    return Problem(simulate, solution_bounds, task_bounds, vectorized=True, **limits, **options)


def _welded_beam(weld, length, height, width, load, span):
    radius = np.hypot(length, weld + height) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = load / (2**0.5 * weld * length), load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / 6 / span**2 * (1 - 0.395 * height / span)
    return (
        1.10471 * weld**2 * length + 0.04811 * height * width * (span + length),
        shear / 13_600,
        6 * load * span / (width * height**2) / 30_000,
        4 * load * span**3 / (30e6 * height**3 * width) / 0.25,
        load / buckling,
        weld / width,
    )


def _spring(wire, coil, turns, load, travel):
    index = coil / wire
    stress = (
        ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * 8 * load * index / wire**2 / np.pi
    )
    deflection = 8 * load * coil**3 * turns / (11.5e6 * wire**4)
    mass = np.where(index > 14, np.nan, (turns + 2) * coil * wire**2)  # too slender to be wound
    return mass, stress / 80_000, travel / deflection, (wire + coil) / 1.5


def _cantilever(*values):
    """Five hollow sections, whose widths share a budget."""
    widths, (load, slack) = np.array(values[:5]), values[5:]
    bending = np.array([61, 37, 19, 7, 1]) @ widths**-3.0
    return (1 + np.array([0.0, 0.1, 0.2, 0.3, 0.4])) @ widths, load * bending, widths[0] / slack / 7


def _crane(*values):
    """A trolley carries a hanging load for 4 s. Its acceleration is a Bezier curve of 14 points."""
    points, (rope, distance), steps = np.array(values[:14]), values[14:], 80
    pushes = binom.pmf(np.arange(14), 13, (np.arange(steps)[:, None] + 0.5) / steps) @ points
    speeds, tick = 4 / steps * pushes.cumsum(axis=0), 4 / steps
    angle, rate, widest = np.zeros((3, len(rope)))
    for push in pushes:
        rate = rate - tick * (9.81 * np.sin(angle) + push * np.cos(angle)) / rope
        angle = angle + tick * rate
        widest = np.maximum(widest, np.abs(angle))
    swing = np.sqrt(angle**2 + rate**2 * rope / 9.81)
    return (
        (pushes**2).mean(axis=0) / distance**2 + swing,
        2 - tick * speeds.sum(axis=0) / distance,
        1 + speeds[-1] - 0.05,
        widest / 0.25,
    )


def _box(*values):
    """The shortest sides for a volume in six dimensions. The task's overhead dwarfs their cost."""
    sides, (size, site) = np.array(values[:6]), values[6:]
    overhead = 100 * size**2 + 20 * np.sin(3 * site)
    return sides.mean(axis=0) + overhead, (0.5 + size) / sides.prod(axis=0) ** (1 / 6), sides[0] / 3


#: Each task's least cost, where that is known.
OPTIMA = {"box": lambda tasks: _box(*[0.5 + tasks[:, 0]] * 6, *tasks.T)[0]}
PROBLEMS = {
    "beam": lambda: _problem(
        _welded_beam,
        {"weld": (0.1, 2), "length": (0.1, 10), "height": (0.1, 10), "width": (0.1, 2)},
        {"load": (3_000, 9_000), "span": (10, 18)},
    ),
    "spring": lambda: _problem(
        _spring,
        {"wire": (0.04, 0.15), "coil": (0.25, 1.3), "turns": Integer(2, 15)},
        {"load": (6, 20), "travel": (0.3, 0.8)},
    ),
    "cantilever": lambda: _problem(
        _cantilever,
        {f"width{index}": (1, 10) for index in range(5)},
        {"load": (0.5, 1.5), "slack": (0.9, 1.3)},
        linear_constraints=[Linear({"width3": 1, "width4": -1}, 0, 0)],
    ),
    "box": lambda: _problem(
        _box, {f"side{index}": (0.1, 2) for index in range(6)}, {"size": (0, 1), "site": (0, 1)}
    ),
    "crane": lambda: _problem(
        _crane,
        {f"point{index}": (-4, 4) for index in range(14)},
        {"rope": (1, 4), "distance": (2, 4)},
    ),
}
