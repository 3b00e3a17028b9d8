"""``ptme train``."""

from pathlib import Path

from ptme_gym.cli.app import app
from ptme_gym.cli.run_flags import RunFlags, as_arguments, default_budget


@app.command
def train(
    env: str,
    /,
    *,
    agent: str | None = None,
    budget: int | None = None,
    seed: int = 0,
    workers: int = 1,
    out: Path | None = None,
    reuse: Path | None = None,
    shared: RunFlags | None = None,
) -> None:
    """Train one agent, and write agent.ptme, policy.zip and report.html.

    Run it again to resume, or with a larger budget and the same --out to continue.

    Args:
        env: A registered id, module:Id-v0 or file.py:problem.
        agent: A name from `ptme list`, as AGENT[:key=value,...]. By default auto.
        budget: How many evaluations to spend. By default 30,000, or fewer for ptbo and botorch.
        seed: Fixes the result.
        workers: Local processes that share the evaluations.
        out: The run's folder. By default one under runs/.
        reuse: A run's folder whose evaluations still hold, although the fitness, the limits or
            the bounds have changed. The run begins with them, and they count in its budget.
    """
    from ptme_gym.api import training

    budget = default_budget([agent] if agent else [], shared) if budget is None else budget
    with as_arguments(shared, budget=budget, workers=workers) as options:
        training.train(env, agent, seed=seed, out=out, reuse=reuse, **options)
