"""The sweep behind the settings of ppo, a2c, sac and td3.

    python benchmarks/sb3_sweep.py [ALGORITHM...]

It prints the inference score of each candidate along the run, as the mean over seeds that no
reported result uses. The candidate with the best mean over all its columns is the preset.
"""

import sys

import numpy as np

from ptme_gym import evaluate, make_agent

PROBLEMS = ("PTMEArchery-v0", "PTMEArm-v0")
SEEDS = (1000, 1001)


def ppo(rollout, batch_size, learning_rate, log_std_init, n_epochs=10):
    return {
        "n_steps": rollout // 50,
        "batch_size": batch_size,
        "n_epochs": n_epochs,
        "learning_rate": learning_rate,
        "policy_kwargs": {"log_std_init": log_std_init},
    }


#: For each algorithm: the evaluations at which it is scored, and its candidates.
SWEEPS = {
    "ppo": (
        (3_000, 10_000, 50_000),
        [
            ppo(250, 125, 3e-4, 0.0),
            ppo(250, 125, 1e-3, -1.0),
            ppo(250, 250, 1e-3, -1.0),
            ppo(250, 250, 3e-3, -1.0),
            ppo(250, 250, 3e-3, -0.5),
            ppo(500, 250, 3e-3, -1.0),
        ],
    ),
    "a2c": ((3_000, 10_000), [{"learning_rate": rate} for rate in (2e-4, 7e-4, 2e-3)]),
    "sac": ((5_000,), [{"ent_coef": value} for value in ("auto", "auto_0.01")]),
    "td3": ((5_000,), [{"learning_rate": rate} for rate in (1e-3, 3e-3)]),
}


def scores_along_run(algorithm, settings, problem, seed, counts):
    agent = make_agent(algorithm, problem, seed=seed, **settings)
    return [
        evaluate(agent.learn(count - len(agent.evaluations))).inference_score for count in counts
    ]


def main(algorithms):
    for algorithm in algorithms:
        counts, candidates = SWEEPS[algorithm]
        print(algorithm, [f"{problem} at {count}" for problem in PROBLEMS for count in counts])
        for settings in candidates:
            scores = [
                [scores_along_run(algorithm, settings, problem, seed, counts) for seed in SEEDS]
                for problem in PROBLEMS
            ]
            row = np.mean(scores, axis=1).ravel()
            print(f"  {settings}: {row.round(3).tolist()}, mean {row.mean():.3f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SWEEPS)
