"""A fitness that misbehaves."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pytest
import torch

from ptme_gym import PTME, FitnessError, UsageError, load_agent, make_agent
from ptme_gym.core.errors import Refusal

FAULTS = {
    "ZeroDivisionError": (lambda: 1 / 0, {}),
    "SystemExit": (lambda: sys.exit(3), {}),
    "NaN": (lambda: np.nan, {}),
    "infinity": (lambda: np.inf, {"workers": 2}),
    "shape": (lambda: [1.0, 2.0], {}),
    "not a number": (lambda: None, {}),
    "masked": (lambda: np.ma.masked, {}),
    "{}., not a number": (lambda: (1.0, {}), {}),
    "timeout": (lambda: time.sleep(60), {"timeout": 1.5}),
    "killed its worker": (lambda: os._exit(1), {"workers": 2}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_it_stops_by_default_and_can_be_skipped(cause, line):
    fault, options = FAULTS[cause]
    sound = PTME(line(), seed=0).learn(60).evaluations
    bad = sound.solutions[40, 0]
    problem = line(lambda value, x, t: fault() if x[0] == bad else value)

    agent = PTME(problem, seed=0, **options)
    with pytest.raises(FitnessError, match=cause) as caught:
        agent.learn(60, checkpoint="agent.ptme")
    assert f"x={float(bad)!r}" in str(caught.value) and caught.value.task == sound.tasks[40]
    np.testing.assert_array_equal(agent.evaluations.fitness, sound.fitness[:40])

    agent = load_agent("agent.ptme", problem, on_error="skip", **options)
    with pytest.warns(UserWarning, match="1 of 20 evaluations failed"):
        agent.learn(20)
    assert np.flatnonzero(np.isnan(agent.evaluations.fitness)).tolist() == [40]
    assert bad not in agent._search._archive.solutions


def test_a_timeout_works_on_an_executor(line):
    with ThreadPoolExecutor(2) as executor:
        agent = PTME(line(lambda *_: time.sleep(600)), executor=executor, timeout=0.1)
        with pytest.raises(FitnessError, match="timeout"):
            agent.learn(1)


def test_a_refusal_comes_back_from_an_executor_with_a_timeout(line):
    def refuse(*_):
        raise Refusal("unusable")

    with ThreadPoolExecutor(1) as executor, pytest.raises(UsageError, match="unusable"):
        PTME(line(refuse), executor=executor, timeout=60, on_error="skip").learn(1)


@pytest.mark.parametrize("raises", [False, True])
def test_only_the_bad_rows_of_a_batch_fail(raises, line):
    def wrap(values, x, t):
        if raises and (x > 9).any():
            raise RuntimeError
        return np.where(x[:, 0] > 9, np.nan, values)

    with pytest.warns(UserWarning, match="failed"):
        agent = PTME(line(wrap, vectorized=True), seed=0, on_error="skip").learn(300)
    record = agent.evaluations
    np.testing.assert_array_equal(np.isnan(record.fitness), record.solutions[:, 0] > 9)


def test_a_batch_of_the_wrong_shape_is_named(line):
    with pytest.raises(FitnessError, match=r"shape \(\), not \(10,\)"):
        PTME(line(lambda values, *_: values.sum(), vectorized=True)).learn(10)


@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("name", ["ptme", "ptes", "ccmaes", "cmaes", "ppo"])
@pytest.mark.usefixtures("brief_training")
def test_agents_learn_around_a_region_that_fails(name, line):
    problem = line(lambda value, x, t: np.nan if x[0] > 8.5 or x[0] < 1 else value - 100)
    agent = make_agent(name, problem, seed=0, on_error="skip").learn(3_000)
    assert agent.solve([2.0])[0] == pytest.approx(4, abs=1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_fitness_that_modifies_its_arguments_does_no_harm(vectorized, line, same_evaluations):
    def wrap(value, x, t):
        x[:] = t[:] = -1
        return value

    agents = [PTME(line(*w, vectorized=vectorized), seed=0).learn(300) for w in ([wrap], [])]
    same_evaluations(*agents)


@pytest.mark.parametrize(
    "convert",
    [
        lambda value: torch.tensor(value, requires_grad=True) * 1,
        lambda value: [torch.tensor(one, requires_grad=True) for one in np.ravel(value)],
        lambda value: [Decimal(one) for one in np.ravel(value)],
        np.ma.array,
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_any_kind_of_real_number_is_a_fitness(convert, vectorized, line, same_evaluations):
    problem = line(lambda value, *_: convert(value), vectorized=vectorized)
    same_evaluations(PTME(problem, seed=0).learn(20), PTME(line(), seed=0).learn(20))


@pytest.mark.parametrize("container", [np.ma.asarray, list, np.ma.MaskedArray.tolist])
def test_the_masked_rows_of_a_batch_fail(container, line):
    problem = line(lambda v, x, t: container(np.ma.array(v, mask=x[:, 0] > 5)), vectorized=True)
    with pytest.warns(UserWarning, match="failed"):
        record = PTME(problem, seed=0, on_error="skip").learn(30).evaluations
    np.testing.assert_array_equal(np.isnan(record.fitness), record.solutions[:, 0] > 5)
