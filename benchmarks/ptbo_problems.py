"""Problems for PT-BO's benchmarks: registered ones, and awkward kinds that are no bowl of sines.

An awkward problem has 2 task and 4 solution values, and a best solution with a bend and a kink.
It is scored by its mean cost above the best, without noise or task offset; a failure counts 10.

A labelled problem has a Choice of three and two real values. The right label depends on a Choice in
the task and on a threshold in a real task value. It is scored by the share of wrong labels.
"""

import gymnasium as gym
import numpy as np
from scipy.stats import norm, qmc

from ptme_gym import Choice, Problem
from ptme_gym.envs import SETS
from ptme_gym.evaluation.noise import evaluation_seeds

AWKWARD = [
    "Skewed",
    "Creased",
    "Offset",
    "Cliff",
    "Crash",
    "Flaky",
    "Outliers",
    "PassFail",
    "Uneven",
    "Risky",
]

LABELLED = ["LabelStep", "LabelOwn", "LabelCrossing", "LabelWeak"]
FAILURE = 10.0


def awkward(name, instance):
    """The problem, and the function that scores unit solutions."""
    rng = np.random.default_rng(instance)
    bends, turn = rng.normal(size=(2, 4)), np.linalg.qr(rng.normal(size=(4, 4)))[0]

    def offsets(x, t):
        kink = 0.15 * np.abs(t[:, :1] - 0.4) * bends[0].clip(-1, 1)
        return x - 0.5 - 0.25 * np.tanh(3 * (t - 0.5) @ bends) - kink

    def regret(x, t):
        d = offsets(x, t)
        if name == "Skewed":  # exponential on one side, linear on the other
            z = d @ turn * [3, 5, 8, 12]
            return (np.exp(z) - z - 1).sum(axis=1) * (0.3 + t[:, 0])
        if name == "Creased":
            return np.abs(d) @ [1, 2, 4, 8]
        if name == "PassFail":
            return (np.linalg.norm(d, axis=1) > 0.25).astype(float)
        squares = 10 * (d**2).sum(axis=1)
        if name in ("Cliff", "Crash"):  # the best solution lies on the edge
            return np.where(d[:, 0] > -0.1, FAILURE, squares - 0.1)
        return squares

    def cost(x, t):
        value = regret(x, t)
        chance = np.array([np.random.default_rng(seed).random() for seed in evaluation_seeds()])
        if name == "Offset":  # the task matters a hundred times more than the solution
            return value + 100 * np.exp(2 * t[:, 0] * t[:, 1])
        if name in ("Cliff", "Crash"):
            return np.where(value == FAILURE, 1e9 if name == "Cliff" else np.nan, value)
        if name == "Flaky":
            return np.where(chance < 0.25, np.nan, value)
        if name == "Outliers":  # Cauchy noise
            return value + 0.1 * np.tan(np.pi * (chance - 0.5))
        if name == "Uneven":  # the noise grows a hundredfold along one value
            return value + 0.03 * 100 ** x[:, 0] * norm.ppf(chance)
        if name == "Risky":  # along one value, the same mean comes ever more from rare losses
            risk = 0.4 * x[:, 0]
            return value + 8 * (np.log(np.maximum(risk / chance, 1)) - risk)
        return value

    return Problem(cost, [(0, 1)] * 4, [(0, 1)] * 2, vectorized=True, minimize=True), regret


def right_label(t):
    return np.where(t[:, 0] == 0, np.where(t[:, 1] < 0.4, 0, 1), np.where(t[:, 1] < 0.7, 2, 0))


def labelled(name):
    def cost(x, t):
        label, (season, load) = x[:, 0].astype(int), t.T
        wrong = label != right_label(t)
        if name == "LabelStep":  # all labels share their best values
            return wrong + ((x[:, 1:] - 0.3 - 0.4 * load[:, None]) ** 2).sum(axis=1)
        own = np.array([[0.15, 0.8], [0.85, 0.7], [0.5, 0.15]])[label] + 0.1 * (load[:, None] - 0.5)
        squares = ((x[:, 1:] - own) ** 2).sum(axis=1)
        if name == "LabelCrossing":  # each label is a peak, and their heights cross smoothly
            far = np.full(len(t), 0.5)
            losses = np.where(season, [0.7 - load, far, load - 0.7], [load - 0.4, 0.4 - load, far])
            return (np.choose(label, losses) - 2) * np.exp(-10 * squares)
        if name == "LabelWeak":  # the task and the real values matter far more than the label
            return 0.1 * wrong + 10 * squares + 5 * load
        return 0.3 * wrong + 3 * squares

    solutions = {"label": Choice("a", "b", "c"), "x": (0, 1), "y": (0, 1)}
    tasks = {"season": Choice("dry", "wet"), "load": (0, 1)}
    return Problem(cost, solutions, tasks, vectorized=True, minimize=True)


def make(name, instance, n_tasks):
    """A problem, test tasks, and a function from solutions to their figures, lower being better.

    The figure is the regret on Branin and Hartmann, minus the score where the problem has
    ``fitness_bounds``, and otherwise the cost.
    """
    if name in AWKWARD:
        problem, regret = awkward(name, instance)
    elif name in LABELLED:
        problem = labelled(name)
    else:
        key = f"PTME{name}-v0"
        options = {"instance": instance} if key in SETS["suite"] else {}
        problem = gym.make(key, **options).unwrapped.problem
    bounds = problem.task_bounds
    tasks = bounds.from_unit(qmc.Sobol(bounds.dim, seed=1).random(n_tasks))
    if name in AWKWARD:
        return problem, tasks, lambda solutions: regret(solutions, tasks)
    if name in LABELLED:
        return problem, tasks, lambda solutions: solutions[:, 0] != right_label(tasks)
    if scale := problem.fitness_bounds:
        worst, best = scale(tasks) if callable(scale) else scale
        return problem, tasks, lambda x: (problem.fitness(x, tasks) - worst) / (worst - best)
    least = problem.best_fitness(tasks) if name in ("Branin", "Hartmann") else 0.0
    return problem, tasks, lambda solutions: problem.fitness(solutions, tasks) - least
