import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import make_agent

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "replay.py"
# With waste of at most 1, the best yields are 8 on p (a mean) and 9 on q. The best single solution
# is (None, 20), which gives 6 and 5, and so loses 2 + 4. Nobody measured (KOH, 80) on q.
TABLE = """substrate,base,celsius,yield,waste
p,KOH,20,7.5,0
p,KOH,20,8.5,0
p,KOH,80,10,2
p,None,20,6,0
p,None,80,1,3
q,KOH,20,2,0
q,None,20,5,1
q,None,80,9,0
q,None,80,NA,0
"""
COMMAND = "table.csv --task substrate --solution base celsius --objective yield --agents random"
P, Q = (0,), (1,)
KOH, NONE = 0, 1

pytestmark = pytest.mark.filterwarnings("ignore:.*repeated an earlier one")


@pytest.fixture
def script(brief_training):
    Path("table.csv").write_text(TABLE)
    return runpy.run_path(str(SCRIPT))


def make_replay(script, **options):
    table = script["read_table"](Path("table.csv"), ["yield", "waste"])
    columns = ["substrate"], ["base", "celsius"], "yield"
    return script["Replay"](table, *columns, {"waste": (-np.inf, 1)}, **options)


def printed_rows(script, capsys):
    script["main"](f"{COMMAND} --limit waste none 1 --budgets 80 --seeds 0".split())
    rows = [line.strip("|").split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    return {row[0].strip(): float(row[2]) for row in rows}


@pytest.mark.parametrize(
    ("recommended", "lost"),
    [
        ({P: (KOH, 20), Q: (NONE, 80)}, 0),
        ({P: (NONE, 20), Q: (NONE, 20)}, 2 + 4),
        ({P: (KOH, 20), Q: (KOH, 20)}, 7),
        ({P: (KOH, 80), Q: (NONE, 80)}, 2),  # a better yield that breaks the limit
        ({P: (NONE, 80), Q: (NONE, 80)}, 7),  # a worse one that does
        ({P: (KOH, 20), Q: (KOH, 80)}, 4),  # no such row
        ({P: (KOH, 20)}, 4),
    ],
)
def test_regret_is_the_loss_over_that_of_the_best_single_solution(recommended, lost, script):
    assert make_replay(script).regret(recommended) == pytest.approx(lost / 6)


def test_it_can_minimise_and_judge_the_logarithm(script):
    # The best are 6 and 2, and the single solution (KOH, 20) gives 8 and 2.
    regret = make_replay(script, minimize=True, log=True).regret({P: (NONE, 20), Q: (NONE, 20)})
    assert regret == pytest.approx(np.log(5 / 2) / np.log(8 / 6))


def test_an_evaluation_draws_a_replicate_or_fails(script):
    replay = make_replay(script)
    assert {replay.evaluate(P, (KOH, 20), seed)["yield"] for seed in range(20)} == {7.5, 8.5}
    assert np.isnan(replay.evaluate(Q, (KOH, 80), 0)["yield"])


def test_a_forecast_is_checked_against_fresh_evaluations(script):
    class Forecaster:
        def make(self, problem, **options):
            agent = make_agent("random", problem, **options)
            agent.solve = lambda tasks: np.array([[NONE, 20], [NONE, 20]])  # yields 6 and 5
            agent.forecast = lambda tasks: (np.array([7.9, 7.1]), np.ones(2))
            return agent

    with pytest.warns(UserWarning, match="evaluations failed"):
        assert script["run_agent"](Forecaster(), make_replay(script), 40, 0).covered == 0.5


def test_a_large_sample_finds_the_best_rows_even_without_optuna(script, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    regrets = printed_rows(script, capsys)
    assert list(regrets) == ["`random`", "best sampled row"]
    assert regrets["best sampled row"] == 0


def test_optuna_finds_them_too(script, capsys):
    pytest.importorskip("optuna", reason="the benchmarks extra is not installed")
    assert printed_rows(script, capsys)["Optuna's TPE"] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{COMMAND} --objective yeild", "Did you mean yield"),
        (f"{COMMAND} --task base", "base is named twice"),
        (f"{COMMAND} --solution celsius --objective base", "base holds text"),
        (f"{COMMAND} --limit waste low 1", "give numbers or none"),
        (f"{COMMAND} --limit waste 2 3", "No single solution"),
        (f"{COMMAND} --objective waste --minimize", "best on every task"),
        (f"{COMMAND} --objective waste --log", "not always above 0"),
        (f"{COMMAND} --agents rnadom", "Did you mean random"),
        (f"{COMMAND} --budgets 0", "--budgets"),
        (f"no-{COMMAND}", "Cannot read no-table.csv"),
    ],
)
def test_a_mistake_gets_one_line(command, message, script):
    with pytest.raises(SystemExit, match=message) as caught:
        script["main"](command.split())
    assert "\n" not in str(caught.value)
