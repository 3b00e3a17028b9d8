"""Speed and memory, as ratios measured in one run. Leave the machine idle meanwhile.

    python benchmarks/speed.py [SECTION...]

It needs the `benchmarks` extra, and for its last section the `door` extra. Everything uses one
thread. A time is the best of a few warm repetitions unless its row says "cold".
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import compileall
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import ptme_gym
from ptme_gym import PTES, PTME, Problem, UsageError, make_agent
from ptme_gym.scores.coverage import mr_qd_score
from ptme_gym.spaces.cells import centroids

ARM, BUDGET, BATCH = "PTMEArm-v0", 100_000, 256
arm = gym.make(ARM).unwrapped.problem


def best(function, repetitions=5):
    times = []
    for _ in range(repetitions):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def row(name, seconds, **references):
    ratios = (
        f"{seconds / other:.3g} x {key.replace('_', ' ')}" for key, other in references.items()
    )
    print(f"{name:52}{seconds:10.3g} s   {', '.join(ratios)}", flush=True)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout


def floor():
    solutions, tasks = np.random.rand(BUDGET, 10), np.random.rand(BUDGET, 2)
    batches = [slice(start, start + BATCH) for start in range(0, BUDGET, BATCH)]
    return best(lambda: [arm.fitness(solutions[rows], tasks[rows]) for rows in batches])


def pyribs():
    """CVT MAP-Elites. The task is part of the genome and serves as its measures."""
    from ribs.archives import CVTArchive
    from ribs.emitters import IsoLineEmitter
    from ribs.schedulers import Scheduler

    archive = CVTArchive(solution_dim=12, centroids=centroids(200, 2).copy(), ranges=[(0, 1)] * 2)
    emitter = IsoLineEmitter(archive, x0=np.full(12, 0.5), bounds=[(0, 1)] * 12, batch_size=BATCH)
    scheduler = Scheduler(archive, [emitter])
    for _ in range(BUDGET // BATCH):
        genomes = scheduler.ask()
        scheduler.tell(arm.fitness(genomes[:, 2:], genomes[:, :2]), genomes[:, :2])


def plain_ppo():
    """SB3's PPO with the paper's settings, with none of our code but the environment."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    envs = make_vec_env(lambda: gym.make(ARM), 50)
    model = PPO("MlpPolicy", envs, n_steps=1, batch_size=50, device="cpu", seed=0)
    return best(lambda: model.learn(BUDGET), 1)


def agents():
    """100,000 evaluations on Arm."""
    peers = {"floor": floor(), "pyribs": best(pyribs)}
    ptme = best(lambda: PTME(arm, seed=0).learn(BUDGET))
    row("the fitness alone, in batches of 256 (floor)", peers["floor"])
    row("pyribs, batches of 256", peers["pyribs"], floor=peers["floor"])
    fixed = best(lambda: PTME(arm, seed=0, batch_size=BATCH).learn(BUDGET))
    row("PT-ME, batches of 256", fixed, **peers)
    row("PT-ME", ptme, **peers)
    ptes = best(lambda: PTES(arm, seed=0).learn(BUDGET))
    row("PT-ES", ptes, **peers, PTME=ptme)
    row("SB3's PPO, the paper's settings", plain_ppo(), PTME=ptme, PTES=ptes)
    row("ppo", best(lambda: make_agent("ppo", arm, seed=0).learn(BUDGET), 1), PTME=ptme, PTES=ptes)


def episode(name, count=2_000):
    env = gym.make(name)
    action = env.action_space.sample()
    return best(lambda: [(env.reset(), env.step(action)) for _ in range(count)]) / count


def parts():
    """Steps, scores and distillation."""
    base, pendulum = floor(), episode("Pendulum-v1")
    for name in ("PTMEArchery-v0", ARM):
        row(f"a reset and a step of {name}", episode(name), Pendulum=pendulum)
    for kind in (PTES, PTME):
        agent = kind(arm, seed=0).learn(BUDGET)
        row(f"distillation, {agent.name}", best(agent._search.policy, 2), floor=base)
    coverage = partial(mr_qd_score, arm, agent.evaluations, arm.fitness_bounds)
    row(
        "MR-QD-Score, grid",
        best(coverage),
        floor=base,
    )
    with tempfile.TemporaryDirectory() as os.environ["PTME_GYM_CACHE"]:
        for state in ("cold", "cached on disk"):
            centroids.cache_clear()
            seconds = best(lambda: coverage("cvt"), 1)
            row(f"MR-QD-Score, CVT cells, {state}", seconds, floor=base)
    del os.environ["PTME_GYM_CACHE"]


def start():
    """New processes."""
    base = best(lambda: python("-c", "import gymnasium"))
    row(
        "import ptme_gym, cold",
        best(lambda: python("-c", "import ptme_gym")),
        import_gymnasium=base,
    )
    row(
        "ptme --help, cold", best(lambda: python("-m", "ptme_gym", "--help")), import_gymnasium=base
    )
    base = best(lambda: python("-c", "import stable_baselines3"), 2)
    for agent in ("ptme", "ptes"):

        def train(agent=agent):
            with tempfile.TemporaryDirectory() as out:
                python(
                    "-m",
                    "ptme_gym",
                    "train",
                    ARM,
                    f"--agent={agent}",
                    f"--budget={BUDGET}",
                    f"--out={out}",
                )

        row(f"ptme train --agent {agent}, to policy.zip, cold", best(train, 2), import_SB3=base)


SCALING = """
import re, sys, tempfile, time, ptme_gym
name, budget = sys.argv[1], int(sys.argv[2])
ptme_gym.make_agent(name, "PTMEArm-v0").learn(2_000)
with tempfile.TemporaryDirectory() as folder:
    began = time.perf_counter()
    ptme_gym.make_agent(name, "PTMEArm-v0", seed=0).learn(budget, checkpoint=folder + "/agent")
    print(time.perf_counter() - began)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def scaling():
    """Ten times the budget, with a checkpoint file. Peak memory is the whole process's (Linux)."""
    for name in ("ptme", "ptes"):
        small, large = (
            [float(value) for value in python("-c", SCALING, name, str(budget)).split()]
            for budget in (BUDGET, 10 * BUDGET)
        )
        row(f"{name}, 1,000,000 evaluations", large[0], a_tenth_of_it=small[0])
        print(f"  peak memory {large[1]:.0f} MB, {large[1] / small[1]:.2g} x {small[1]:.0f} MB")
    wide = Problem(
        lambda x, t: -np.square(x - np.tile(t, 5)).mean(axis=1),
        [(0, 1)] * 100,
        [(0, 1)] * 20,
        vectorized=True,
    )
    for kind in (PTME, PTES):
        seconds = best(lambda kind=kind: kind(wide, seed=0).learn(1_000), 1)
        row(f"{kind.__name__}, 20 + 100 dimensions, first 1,000", seconds)


def busy(solution, task):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return -abs(solution[0] - task[0])


def evaluation():
    """Scalar fitness functions and workers."""
    trivial = Problem(lambda solution, task: 0.5, [(0, 1)] * 10, [(0, 1)] * 2)
    for name in ("ptme", "ptes"):
        seconds = best(lambda name=name: make_agent(name, trivial, seed=0).learn(BUDGET), 3)
        row(f"{name}, per evaluation of a trivial scalar fitness", seconds / BUDGET)
    slow, runs = Problem(busy, [(0, 1)], [(0, 1)]), []
    one, two = (
        best(lambda n=n: runs.append(PTME(slow, seed=0, workers=n).learn(1_000)), 1) for n in (1, 2)
    )
    row("a 20 ms fitness, 1,000 times, one worker", one, two_workers=two)
    print("  same evaluations:", np.array_equal(*(run.evaluations.solutions for run in runs)))


def door():
    """Door-Pulling episodes."""
    try:
        problem = gym.make("PTMEDoorPulling-v0").unwrapped.problem
    except UsageError as error:
        print(error)
        return
    grasp = [-0.02, 0, 0, 1.2, np.pi / 2, -0.3, -0.3, 0, 0.8], [0.85, -0.45, np.pi / 2]
    success = best(lambda: problem.fitness(*grasp))
    random = best(lambda: make_agent("random", problem, seed=0).learn(300), 1) / 300
    row("a successful episode", success, the_time_that_it_simulates=6.5)
    row("a random episode, on average", random, a_successful_one=success)


if __name__ == "__main__":
    compileall.compile_dir(Path(ptme_gym.__file__).parent, quiet=1)  # as pip does when it installs
    for package in (ptme_gym.envs, ptme_gym.agents):
        compileall.compile_dir(package.__path__[0], quiet=1)
    sections = (agents, parts, start, scaling, evaluation, door)
    for section in sections:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{section.__name__}: {section.__doc__}")
            section()
