"""Problems from other people's papers, and one of ours with as many dimensions as theirs lack."""

from ptme_gym.envs.published.gate import Gate
from ptme_gym.envs.published.large import Large
from ptme_gym.envs.published.linear_shift import LinearSphere, Rosenbrock
from ptme_gym.envs.published.ocbo import Branin, Hartmann
from ptme_gym.envs.published.pmto import Ackley, Rastrigin, Sphere, WavySphere
from ptme_gym.envs.published.quadratic_program import QuadraticProgram

__all__ = [
    "Ackley",
    "Branin",
    "Gate",
    "Hartmann",
    "Large",
    "LinearSphere",
    "QuadraticProgram",
    "Rastrigin",
    "Rosenbrock",
    "Sphere",
    "WavySphere",
]
