"""Wherever a run stops, and whoever stops it, it goes on as if it had not."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ptme_gym import PTME, UsageError, compare, load_agent, make_agent

pytestmark = pytest.mark.usefixtures("brief_training")
ARM = "PTMEArm-v0"
# Small enough for a short run to pass through every phase: the opening or warm-up, and a full
# buffer.
OFF_POLICY = {"learning_starts": 100, "buffer_size": 200, "batch_size": 32}
AGENTS = {
    "ptes": {},
    "ptbo": {},
    "ptme": {"n_cells": 60},
    "mtme": {"n_tasks": 100, "n_initial": 100},
    "cmaes": {"max_generations": 4},
    "ccmaes": {},
    "random": {},
    "ppo": {"n_envs": 10, "batch_size": 50, "n_epochs": 2},
    "a2c": {},
    "sac": OFF_POLICY,
    "td3": OFF_POLICY,
}


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("start", [None, [3.0]])
def test_a_run_resumes_from_a_file_in_every_phase(name, start, line, same_evaluations):
    problem, stops = line(start=start), [1, 10, 35, 100, 101, 150, 257, 320]
    if name == "ptbo":  # from 200 on it also stretches its kernels, whether or not it has a start
        stops = [1, 10, 35, 60] if start else [1, 10, 35, 100, 101, 225, 250]
    agent = make_agent(name, problem, seed=0, **AGENTS[name])
    for stop in stops:
        agent.learn(stop - len(agent.evaluations), checkpoint="agent.ptme")
        agent = load_agent("agent.ptme", problem)
    same_evaluations(agent, make_agent(name, problem, seed=0, **AGENTS[name]).learn(stops[-1]))


@pytest.mark.usefixtures("no_pictures")
def test_an_executor_that_rebuilds_sac_at_each_checkpoint_changes_nothing(line, same_evaluations):
    options = {"seeds": 1, "budget": 150, "n_test_tasks": 0, "checkpoint_seconds": 0, "quiet": True}
    with ThreadPoolExecutor(1) as executor:
        compare(line(), [("sac", OFF_POLICY)], executor=executor, **options)
    (path,) = Path("runs").rglob("agent.ptme")
    same_evaluations(load_agent(path), make_agent("sac", line(), seed=0, **OFF_POLICY).learn(150))


@pytest.mark.parametrize("name", AGENTS)
def test_a_callback_stops_a_run_that_can_be_saved_and_continued(name, same_evaluations):
    stop, end = (40, 60) if name == "ptbo" else (120, 400)  # its models begin before 30
    agent = make_agent(name, ARM, seed=0, **AGENTS[name])
    agent.learn(4_000, callback=lambda agent: len(agent.evaluations) < stop)
    assert stop <= len(agent.evaluations) < end
    agent.save("agent.ptme")
    whole = make_agent(name, ARM, seed=0, **AGENTS[name]).learn(end)
    for one in (agent, load_agent("agent.ptme", ARM)):
        same_evaluations(one.learn(end - len(one.evaluations), callback=lambda _: None), whole)


def test_a_callback_that_uses_the_policy_does_not_leave_a_stale_one():
    watched = make_agent("ppo", ARM, seed=0).learn(250, callback=lambda a: print(a.solve([1, 1])))
    assert (watched.solve([1, 1]) == make_agent("ppo", ARM, seed=0).learn(250).solve([1, 1])).all()


def test_a_callback_that_fails_loses_nothing():
    with pytest.raises(UsageError, match="while the agent learns"):
        PTME(ARM).learn(100, checkpoint="agent.ptme", callback=lambda agent: agent.learn(1))
    assert len(load_agent("agent.ptme").evaluations) == 32


def test_the_progress_bar_counts_this_call_s_evaluations(capsys):
    PTME(ARM).learn(7).learn(50, progress_bar=True)
    output, errors = capsys.readouterr()
    assert "50/50" in errors and not output
