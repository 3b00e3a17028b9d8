"""What each part of PT-ES is worth: the tables of docs/pt-es.md, as Markdown.

python benchmarks/ptes_ablation.py [--seeds 5]
"""

import argparse

import numpy as np

from ptme_gym import evaluate, make_agent
from ptme_gym.evaluation.evaluator import EvaluationOptions, Evaluator
from ptme_gym.scores.coverage import mr_qd_score

VARIANTS = {
    "PT-ES": {},
    "No splitting (`max_experts=1`)": {"max_experts": 1},
    "No scouts (`scout_share=0`)": {"scout_share": 0.0},
    "No duels (`duels=False`)": {"duels": False},
    'Random tasks (`task_sequence="random"`)': {"task_sequence": "random"},
}
COVERAGE = {
    "PT-ME, whose tasks are random": ("ptme", {}),
    "PT-ES with random tasks": ("ptes", {"task_sequence": "random"}),
    "PT-ES with Sobol tasks": ("ptes", {}),
}


def inference_score(problem, seed, settings):
    agent = make_agent("ptes", f"PTME{problem}-v0", seed=seed, **settings)
    return evaluate(agent.learn(10_000)).inference_score


def coverage_score(problem, seed, variant):
    name, settings = variant
    agent = make_agent(name, f"PTME{problem}-v0", seed=seed, **settings).learn(100_000)
    with Evaluator(agent.problem, EvaluationOptions()) as evaluator:
        return mr_qd_score(evaluator, agent.evaluations)


def table(title, score, variants, problems, seeds):
    print(f"\n{title}, median of {seeds} seeds\n")
    print("| | " + " | ".join(problems) + " |")
    print("|---" * (len(problems) + 1) + "|")
    for label, variant in variants.items():
        runs = [[score(problem, seed, variant) for seed in range(seeds)] for problem in problems]
        cells = " | ".join(f"{median:.3f}" for median in np.median(runs, axis=1))
        print(f"| {label} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    problems = ["Arm", "Sparse", "Jump", "Rugged", "Wide"]
    table("Inference score at 10,000 evaluations", inference_score, VARIANTS, problems, seeds)
    table("MR-QD-Score at 100,000 evaluations", coverage_score, COVERAGE, ["Archery", "Arm"], seeds)


if __name__ == "__main__":
    main()
