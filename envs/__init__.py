"""The problems and their Gymnasium faces. Importing this registers them."""

from ptme_gym.envs.registration import register, register_problem

#: Each id, with the module and name of what builds its problem from ``gym.make``'s arguments.
PROBLEMS = {
    "PTMEArchery-v0": "archery:Archery",
    "PTMEArm-v0": "arm:Arm",
    "PTMEDoorPulling-v0": "door:DoorPulling",
    "PTMEMotor-v0": "motor:Motor",
    "PTMECartPole-v0": "cartpole:cartpole",
    "PTMEHalfCheetah-v0": "halfcheetah:halfcheetah",
    "PTMESparse-v0": "suite:Sparse",
    "PTMEJump-v0": "suite:Jump",
    "PTMERugged-v0": "suite:Rugged",
    "PTMENoisy-v0": "suite:Noisy",
    "PTMEValley-v0": "suite:Valley",
    "PTMEWide-v0": "suite:Wide",
    "PTMEBranin-v0": "published:Branin",
    "PTMEHartmann-v0": "published:Hartmann",
    "PTMESphere-v0": "published:Sphere",
    "PTMEWavySphere-v0": "published:WavySphere",
    "PTMEAckley-v0": "published:Ackley",
    "PTMERastrigin-v0": "published:Rastrigin",
    "PTMELinearSphere-v0": "published:LinearSphere",
    "PTMERosenbrock-v0": "published:Rosenbrock",
    "PTMEGate-v0": "published:Gate",
    "PTMEQuadraticProgram-v0": "published:QuadraticProgram",
    "PTMELarge-v0": "published:Large",
}

#: Names for several problems at once, as in ``ptme compare published``.
SETS = {
    name: tuple(env for env, builder in PROBLEMS.items() if builder.startswith(f"{name}:"))
    for name in ("suite", "published")
}

for _id, _builder in PROBLEMS.items():
    register(_id, f"ptme_gym.envs.{_builder}")

__all__ = ["register_problem"]
