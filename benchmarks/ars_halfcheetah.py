"""Augmented Random Search on PTMEHalfCheetah-v0: one controller for every gravity.

This is ARS V2-t (Mania, Guy and Recht, 2018), blind to the task. Both episodes of a direction get
the same random gravity, and each its own start state. The controller, its bounds and the episodes
are the problem's. ARS keeps its own running statistics of the observations, unless
--fixed-statistics gives it the problem's. The final controller is tested on evenly spread
gravities.

    python benchmarks/ars_halfcheetah.py [--seeds 0 1 2] [--episodes 6000] [--fixed-statistics]
"""

import argparse
import time

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.envs.halfcheetah import halfcheetah

# The best of twelve settings on seeds from 100. The usual 0.02 and 0.03 explore too little for so
# small a budget.
STEP_SIZE, NOISE = 0.03, 0.08
DIRECTIONS, TOP = 16, 8
# Gymnasium takes any seed, and two episodes should not share one.
SEED_RANGE = 2**63


class Runner:
    """Runs a linear controller, and keeps the statistics of what it has seen."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.problem, self._rng = halfcheetah(), rng
        self._env = self.problem.make_env(self.problem.task_bounds.low)
        assert self.problem.observation_statistics is not None
        self.mean, self.deviation = self.problem.observation_statistics
        self._moments = np.zeros((3, len(self.mean)))

    def episode(self, solution: Array, gravity: float) -> float:
        """The return from a new start state."""
        layer = self.problem.solution_bounds.clip(solution).reshape(-1, len(self.mean) + 1)
        weights = layer[:, :-1] / self.deviation
        bias = layer[:, -1] - weights @ self.mean
        observation, _ = self._env.reset(seed=int(self._rng.integers(SEED_RANGE)))
        self._env.unwrapped.model.opt.gravity[2] = -gravity
        seen, total, ended = [], 0.0, False
        while not ended:
            seen.append(observation)
            action = np.minimum(np.maximum(weights @ observation + bias, -1.0), 1.0)
            observation, reward, _, ended, _ = self._env.step(action)
            total += float(reward)
        self._moments += [np.sum(np.array(seen) ** power, axis=0) for power in range(3)]
        return total

    def adopt_statistics(self) -> None:
        """Standardise by all observations so far."""
        _, self.mean, square = self._moments / self._moments[0]
        self.deviation = np.sqrt(square - self.mean**2)


def run(seed: int, options: argparse.Namespace) -> float:
    """Train, and return the mean return on the test gravities."""
    rng = np.random.default_rng(seed)
    runner = Runner(rng)
    problem = runner.problem
    (low,), (high,) = problem.task_bounds.low, problem.task_bounds.high
    solution = np.zeros(len(problem.solution_bounds))
    if options.own_statistics:
        runner.mean, runner.deviation = np.zeros_like(runner.mean), np.ones_like(runner.mean)
    for _ in range(options.episodes // (2 * options.directions)):
        directions = rng.standard_normal((options.directions, len(solution)))
        gravities = rng.uniform(low, high, options.directions)
        returns = np.array(
            [
                [runner.episode(solution + sign * options.noise * one, gravity) for sign in (1, -1)]
                for one, gravity in zip(directions, gravities, strict=True)
            ]
        )
        top = np.argsort(-returns.max(axis=1))[: options.top]
        slope = (returns[top, 0] - returns[top, 1]) @ directions[top] / len(top)
        solution = problem.solution_bounds.clip(
            solution + options.step_size * slope / returns[top].std()
        )
        if options.own_statistics:
            runner.adopt_statistics()
    shares = (np.arange(problem.n_test_tasks) + 0.5) / problem.n_test_tasks
    return float(np.mean([runner.episode(solution, low + s * (high - low)) for s in shares]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, default=6_000)
    parser.add_argument("--step-size", type=float, default=STEP_SIZE)
    parser.add_argument("--noise", type=float, default=NOISE)
    parser.add_argument("--directions", type=int, default=DIRECTIONS)
    parser.add_argument("--top", type=int, default=TOP)
    parser.add_argument("--fixed-statistics", dest="own_statistics", action="store_false")
    options, returns = parser.parse_args(), []
    for seed in options.seeds:
        began = time.process_time()
        returns.append(run(seed, options))
        seconds = time.process_time() - began
        print(f"seed {seed}: mean return {returns[-1]:.0f}, in {seconds:.0f} s", flush=True)
    print(f"median: {np.median(returns):.0f}")


if __name__ == "__main__":
    main()
