"""Problems with shared values, tolerances or a safe start, whose best policy brute force finds."""

import numpy as np

from ptme_gym import Choice, Levels, Log, Problem

OPTIONS = {"vectorized": True, "objective": "cost", "minimize": True, "n_test_tasks": 0}
CONVERTER_TASKS = {"vin": (8, 24), "load": (0.3, 4)}


def _converter(x, t):
    """A buck converter's losses and current ripple, from the textbook formulas."""
    (frequency, inductance), (vin, load) = x.T[:2], t.T
    ripple = 3.3 * (1 - 3.3 / vin) / (inductance * frequency * 1e-3)
    copper = 0.004 * inductance * (load**2 + ripple**2 / 12)
    return {"cost": copper + 2e-5 * frequency * vin * (0.5 + load), "ripple": ripple}


def converter(inductors=None, **options):
    solutions = {"f": Log(150, 1500), "L": inductors or Log(1.5, 22)}
    limits = {"ripple": (None, 0.9)}
    return Problem(_converter, solutions, CONVERTER_TASKS, constraints=limits, **OPTIONS, **options)


def _beam(x, t):
    (width, height), (force, length) = x.T[-2:], t.T
    material = x[:, 0].astype(int) if x.shape[1] > 2 else 0
    price, strength = np.array([[1.0, 1.5, 2.6], [1.0, 2.2, 3.5]])[:, material]
    stress = 6 * force * length / (width * height**2) / strength
    return {"cost": price * width * height * length, "stress": stress, "slender": height / width}


def beam(materials=False, **options):
    solutions = {"width": (0.5, 4), "height": (1, 8)}
    if materials:
        solutions = {"material": Choice("mild", "alloy", "tool"), **solutions}
    limits = {"stress": (None, 10), "slender": (None, 4)}
    tasks = {"force": (5, 20), "length": (1, 2)}
    return Problem(_beam, solutions, tasks, constraints=limits, **OPTIONS, **options)


def _reactor(x, t):
    """The yield rises with heat and feed, and the pressure runs away with both."""
    (heat, feed), (wear,) = x.T, t.T
    rate = feed * np.exp(5 * (heat - 0.5)) * (1 + wear)
    return {"cost": -feed * rate / (1 + rate), "pressure": 1 + 0.6 * np.expm1(rate.clip(max=6))}


def reactor(**options):
    solutions = {"heat": (0, 1), "feed": (0.1, 1)}
    limits = {"pressure": (None, 4)}
    return Problem(_reactor, solutions, {"wear": (0, 1)}, constraints=limits, **OPTIONS, **options)


def _servo(x, t):
    """A PD loop around a mass and a delay: its settling time, and its peak of sensitivity."""
    (gain, damping), (mass,) = x.T[..., None], t.T[..., None]
    s = 1j * np.geomspace(0.3, 60, 60)
    loop = (gain + damping * s) * np.exp(-0.05 * s) / (mass * s**2 + 0.5 * s)
    return {"cost": 1 / np.sqrt(gain[:, 0]), "peak": np.abs(1 / (1 + loop)).max(axis=1)}


def servo(**options):
    solutions = {"gain": Log(0.5, 200), "damping": Log(1, 30)}
    limits = {"peak": (None, 1.8)}
    return Problem(_servo, solutions, {"mass": (1, 2)}, constraints=limits, **OPTIONS, **options)


E6 = Levels(1.5, 2.2, 3.3, 4.7, 6.8, 10, 15, 22)
DESIGNS = {
    "converter, shared": lambda: converter(shared=["L"]),
    "converter, shared levels": lambda: converter(E6, shared=["L"]),
    "beam, shared": lambda: beam(shared=["width"]),
    "beam, shared label": lambda: beam(True, shared=["material"]),
    "converter, 20%": lambda: converter(tolerances={"L": "20%"}),
    "beam, 20% twice": lambda: beam(tolerances={"width": "20%", "height": "20%"}),
    "servo, 20%": lambda: servo(tolerances={"damping": "20%"}),
    "converter, both": lambda: converter(shared=["L"], tolerances={"L": "20%", "f": 5}),
    "converter, both, levels": lambda: converter(E6, shared=["L"], tolerances={"L": "20%"}),
}
SAFE_STARTS = {
    "converter": lambda: converter(start=[1200, 18]),
    "beam": lambda: beam(start=[3.5, 6.5]),
    "reactor": lambda: reactor(start=[0.2, 0.3]),
    "servo": lambda: servo(start=[1, 3]),
}


def worst_case(problem, solutions, tasks):
    """The nominal cost, and the highest share of a limit that any corner takes."""
    outputs, signs = problem.fitness_function, problem.tolerances.all_signs()
    corners = problem.tolerances.corners(solutions, signs).swapaxes(0, 1)
    limits = problem.output_spec.to_json()["constraints"]
    shares = [
        found[name] / high
        for found in (outputs(one, tasks) for one in (solutions, *corners))
        for name, (_, high) in limits.items()
    ]
    return outputs(solutions, tasks)["cost"], np.max(shares, axis=0)


def best_cost(problem, tasks, points=400):
    """The least mean cost of any policy on a grid that keeps the limits on all these tasks."""
    box = problem.solution_bounds
    axes = np.linspace(0, 1, points)[:, None].repeat(len(box), axis=1)
    axes = [np.unique(axis) for axis in box.from_fractions(axes).T]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(box))
    own = tuple(side for side, name in enumerate(box.names) if name not in problem.shared)
    total = 0.0
    for task in tasks:
        costs, shares = worst_case(problem, grid, np.tile(task, (len(grid), 1)))
        total += np.where(shares <= 1, costs, np.inf).reshape([*map(len, axes)]).min(axis=own)
    return float(np.min(total)) / len(tasks)
