"""A batched fitness is judged by the time that it takes. A clock of our own stands for that."""

from types import SimpleNamespace

import pytest

from ptme_gym import load_agent, make_agent, train
from ptme_gym.evaluation import evaluator

pytestmark = pytest.mark.usefixtures("brief_training")


@pytest.fixture
def timed(line, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(evaluator, "time", SimpleNamespace(monotonic=lambda: clock[0]))

    def make(each, overhead, **options):
        def wait(values, x, t):
            clock[0] += overhead + each * len(x)
            print(f"[{len(x)} rows]")
            return values

        return line(wait, vectorized=True, **{"n_test_tasks": None, **options})

    return make


@pytest.mark.parametrize("how", ["train", "learn"])
@pytest.mark.usefixtures("no_pictures")
def test_slow_tests_are_announced_once_and_before_they_begin(how, timed, monkeypatch, capsys):
    monkeypatch.setattr("ptme_gym.core.console.say", lambda text, **_: print(text))
    if how == "train":
        train(timed(2.0, 0.0), "random", budget=50)
    else:
        make_agent("random", timed(2.0, 0.0), tensorboard_log="log").learn(50)
    before, after = capsys.readouterr().out.split("--test-tasks")
    assert " hours at this fitness's speed" in before
    assert "[10000 rows]" not in before and "[10000 rows]" in after


@pytest.mark.parametrize(("each", "options"), [(1e-6, {}), (2.0, {"n_test_tasks": 500})])
def test_cheap_or_chosen_tests_are_not(each, options, timed, capsys):
    make_agent("ptme", timed(each, 3e-3, **options), tensorboard_log="log").learn(50)
    assert "--test-tasks" not in "".join(capsys.readouterr())


@pytest.mark.usefixtures("no_pictures")
def test_a_run_that_is_stopped_at_the_notice_goes_on_with_fewer_tests(timed, monkeypatch, capsys):
    def stop_at_the_notice(text, **_):
        if "--test-tasks" in text:
            raise KeyboardInterrupt

    monkeypatch.setattr("ptme_gym.core.console.say", stop_at_the_notice)
    with pytest.raises(KeyboardInterrupt):
        train(timed(2.0, 0.0, fitness_bounds=(-8, 0)), "random", budget=50, out="run")
    assert len(load_agent("run/agent.ptme").evaluations) > 0
    problem = timed(2.0, 0.0, fitness_bounds=(-8, 0))
    agent = train(problem, "random", budget=50, out="run", n_test_tasks=7)
    output = capsys.readouterr().out
    assert len(agent.evaluations) == 50 and "[7 rows]" in output and "[10000 rows]" not in output
