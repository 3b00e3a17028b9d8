"""``evaluate``: score an agent, or someone else's model."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ptme_gym.core.checks import MAX_TEST_TASKS, check_choice, check_int
from ptme_gym.core.console import say
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.evaluator import EvaluationOptions, Evaluator
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.record import Evaluations, Record
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.models import model_test, tested_problem
from ptme_gym.learning.monitor import policy_test
from ptme_gym.problem.foreign import EnvLike, EnvProblem
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import CELLS, mr_qd_score
from ptme_gym.scores.scale import SAMPLE_SIZE, sample_cost, sampled_bounds, score_bounds, spanned


@dataclass(frozen=True)
class Scores:
    """How good an agent is.

    Attributes:
        inference_score: The mean normalised fitness of its policy on the test tasks.
        mr_qd_score: How well its evaluations cover the tasks; None for a bare SB3 model.
        mean_fitness: The mean fitness of its policy on the test tasks, in own units.
        feasible_share: The share of the test tasks on which the policy keeps every limit and does
            not fail. The other tasks count as the worst, in the score and in the mean fitness.
    """

    inference_score: float
    mr_qd_score: float | None
    mean_fitness: float
    feasible_share: float = 1.0


def evaluate(
    agent: Any,
    env: EnvLike | None = None,
    *,
    n_test_tasks: int | None = None,
    cells: str = "grid",
    workers: int | None = None,
    executor: Executor | None = None,
) -> Scores:
    """Score an agent, or anything with SB3's ``predict``. This spends none of its budget.

    It evaluates each test task once. The first test of a problem without ``fitness_bounds`` also
    evaluates 256 random solutions, to scale the scores. A ``safe`` agent's own set that scale.

    Args:
        agent: What to score.
        env: The problem. By default, the agent's own. On an episodic problem, a model that learnt
            on ``make_env()`` chooses every action. A model sees and acts through the wrappers of
            ``env``, and through those of its own environment.
        n_test_tasks: By default, as many as the problem names.
        cells: "grid" or "cvt", for the MR-QD-Score.
        workers: Local processes for the test evaluations. By default, the agent's own.
        executor: Runs the test evaluations instead.

    Returns:
        Its ``Scores``.

    Raises:
        UsageError: The agent has no policy yet, or it learnt on another problem's spaces.

    Example:
        >>> agent = make_agent("random", "PTMEArm-v0", seed=0).learn(50)
        >>> 0 < evaluate(agent, n_test_tasks=100).inference_score < 1
        True
    """
    ours = isinstance(agent, Agent)
    if not hasattr(agent, "predict"):
        raise UsageError(f"evaluate() takes an agent or an SB3 model, got {type(agent).__name__}.")
    if env is None and not ours:
        raise UsageError("Pass the environment too: evaluate(model, env).")
    problem = tested_problem(agent.problem if env is None else env, of_model=not ours)
    check_choice("cells", cells, CELLS)
    if n_test_tasks is None and not problem.n_test_tasks:
        raise UsageError(f"{problem.name} has no test tasks: pass n_test_tasks to evaluate().")
    count = problem.n_test_tasks if n_test_tasks is None else n_test_tasks
    count = check_int("n_test_tasks", count, 1, MAX_TEST_TASKS)
    options = agent._options if ours else EvaluationOptions()
    if workers is not None or executor is not None:
        options = replace(options, workers=1 if workers is None else workers, executor=executor)
    options.check(problem)
    if ours:
        agent.problem.gym_spaces.require_same(problem.gym_spaces, "The agent")
        agent._policy()  # an agent without one is refused before any evaluation
        if agent.problem.meaning:  # an episodic problem keeps its own episodes, as the user asked
            adapt = getattr(problem, "with_controllers", problem.with_meaning)
            problem = adapt(agent.problem.meaning)
    run = partial(policy_test, agent) if ours else model_test(agent, env, problem)
    bounds = problem.fitness_bounds
    if bounds is None and ours and agent._is_safe:
        bounds = spanned(problem, agent.evaluations.fitness)
    _announce_cost(problem, count, was_chosen=n_test_tasks is not None, samples=bounds is None)
    with Evaluator(problem, options) as evaluator:
        bounds = bounds or score_bounds(evaluator)
        test = run(evaluator, count, bounds)
    coverage = mr_qd_score(problem, _evaluations(agent, problem), bounds, cells) if ours else None
    if n_failed := int(np.isnan(test.fitness).sum()):
        warnings.warn(
            f"{n_failed:,} of {count:,} test evaluations failed, and count as the worst.",
            stacklevel=2,
        )
    # Behind wrappers the fitness is the reward, which is minus a minimised objective.
    inner = problem.inner if isinstance(problem, EnvProblem) else None
    mean_fitness = test.mean_fitness * (inner.reward_sign if inner else 1.0)
    return Scores(test.inference_score, coverage, mean_fitness, test.feasible_share)


def _evaluations(agent: Agent, problem: Problem) -> Evaluations:
    """The agent's, negated if only one of the two problems is behind wrappers and so maximised."""
    if agent.problem.minimize == problem.minimize:
        return agent.evaluations
    own = agent.evaluations
    negated = Record(problem.task_bounds, problem.solution_bounds)
    negated.append(own.tasks, own.solutions, Outcomes(np.where(own.feasible, -own.fitness, np.nan)))
    return negated


def _announce_cost(problem: Problem, count: int, *, was_chosen: bool, samples: bool) -> None:
    """Say so before a scalar fitness is called more often than the caller has asked for."""
    sample = sample_cost(problem, SAMPLE_SIZE) if samples and not sampled_bounds(problem) else 0
    if not problem.vectorized and (sample or not was_chosen):
        scale = f", and {sample:,} on random solutions, which fitness_bounds would save"
        say(
            f"Testing takes {count + sample:,} evaluations: {count:,} on test tasks "
            f"(n_test_tasks){scale * bool(sample)}.",
            stderr=True,
        )
