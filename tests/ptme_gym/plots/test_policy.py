import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection, PolyCollection, QuadMesh

from ptme_gym import Choice, Integer, Levels, Log, Problem, make_agent
from ptme_gym.plots import plot_policy

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SOLUTIONS = {"gain": Log(1e-5, 1), "kd": (2, 2), "stages": Integer(1, 8)}


def evaluations(problem, count=400, fitness=lambda solutions, tasks: solutions[:, 0]):
    """Random evaluations, told to an agent. The problem has no fitness, so a plot can call none."""
    agent = make_agent("random", problem, seed=0, on_error="skip")
    if count:
        tasks, solutions = agent.ask(count)
        agent.tell(tasks, solutions, fitness(solutions, tasks))
    return agent.evaluations


def solve(tasks):
    mass = tasks[:, 0]
    return np.column_stack([mass / 1_000, np.full(len(mass), 2), np.where(mass > 1, 5, 2)])


def drawn(figure):
    """The figure's panels, after a test that it renders."""
    assert figure._repr_png_().startswith(b"\x89PNG")
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def part(axes, kind):
    return next(one for one in axes.collections if isinstance(one, kind))


def caption(figure):
    return figure.get_supxlabel().replace("\n", " ")


@pytest.mark.parametrize("minimize", [False, True])
def test_curves_are_in_own_units_under_the_best_evaluations(minimize):
    def fitness(solutions, tasks):
        return np.where(tasks[:, 0] > 50, np.nan, solutions[:, 0])

    tasks = {"mass": Log(0.1, 100)}
    problem = Problem(None, SOLUTIONS, tasks, minimize=minimize, units={"mass": "kg"})
    seen = evaluations(problem, fitness=fitness)
    figure = plot_policy(problem, solve, seen)
    gain, stages = drawn(figure)
    assert (gain.get_xlabel(), gain.get_xscale(), gain.get_yscale()) == ("mass (kg)", "log", "log")
    x, y = gain.lines[0].get_data()
    np.testing.assert_allclose([x[0], x[-1], *y], [0.1, 100, *x / 1_000])
    assert stages.get_yscale() == "linear" and not (stages.get_yticks() % 1).any()
    dots = part(gain, PathCollection).get_offsets().data
    assert dots[:, 0].max() <= 50
    assert (np.nanmin if minimize else np.nanmax)(seen.fitness) in dots[:, 1]
    assert np.median(dots[:, 1]) < 1e-4 if minimize else np.median(dots[:, 1]) > 0.1
    assert "kd = 2" in caption(figure) and f"left out: {seen.n_failed}." in caption(figure)


def test_maps_skip_a_fixed_task_value_and_have_a_row_for_each_whole_number():
    problem = Problem(None, SOLUTIONS, {"mass": Log(0.1, 100), "v": (1, 1), "n": Integer(1, 3)})
    gain, _ = drawn(plot_policy(problem, solve, evaluations(problem)))
    assert (gain.get_title(), gain.get_ylabel(), gain.get_ylim()) == ("gain", "n", (0.5, 3.5))
    values = part(gain, QuadMesh).get_array()
    edges = part(gain, QuadMesh).get_coordinates()[0, :, 0]
    np.testing.assert_allclose(values, [np.sqrt(edges[1:] * edges[:-1]) / 1_000] * 3)


def test_of_many_dimensions_the_most_varied_are_sliced():
    def wide(tasks):
        solutions = np.full((len(tasks), 1_000), 0.5)
        solutions[:, [7, 300, 600, 999]] = tasks[:, [3, 11, 20, 29]]
        return solutions

    problem = Problem(None, [(0, 1)] * 1_000, [(0, 1)] * 30)
    figure = plot_policy(problem, wide, evaluations(problem, 50))
    assert [axes.get_xlabel() for axes in figure.axes[:4]] == [f"task_{i}" for i in (3, 11, 20, 29)]
    shown = [axes.get_ylabel() for axes in figure.axes[::4]]
    assert shown == [f"solution_{i}" for i in (7, 300, 600, 999)]
    np.testing.assert_allclose(*figure.axes[5].lines[0].get_data())
    assert "4 most varied of 1,000" in caption(figure)


@pytest.mark.parametrize("deviation", [0.5, np.inf])
@pytest.mark.parametrize("n_tasks", [1, 2, 3])
def test_a_forecast_is_shown_even_if_it_knows_nothing(n_tasks, deviation):
    def forecast(tasks):
        return tasks[:, 0], np.full(len(tasks), deviation)

    problem = Problem(None, [(0, 1)], [(0, 1)] * n_tasks)
    panels = drawn(plot_policy(problem, lambda t: t[:, :1], evaluations(problem, 0), forecast))
    expected = next(a for a in panels if "expected fitness" in (a.get_title(), a.get_ylabel()))
    if n_tasks != 2 and deviation < np.inf:
        band = part(expected, PolyCollection).get_paths()[0].vertices[:, 1]
        assert (band.min(), band.max()) == (-1, 2)


def test_odd_names_stay_text_and_a_constant_looks_constant():
    names = ["$\\frac{$", "_a\x00b", "\u8377\u91cd", "long " * 40]
    problem = Problem(None, dict.fromkeys(names, (0, 100)), {"$x^$": (0, 1)}, name="$\\$")
    figure = plot_policy(problem, lambda t: 7 + 1e-9 * t.repeat(4, 1), evaluations(problem, 0))
    first = drawn(figure)[0]
    assert first.get_ylabel() == names[0] and first.get_ylim() == pytest.approx((6, 8))
    assert figure.axes[3].get_window_extent().width > 100


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_pyplot_gets_the_figure_only_when_it_is_shown():
    problem, before = Problem(None, SOLUTIONS, {"mass": (1, 2)}), pyplot.get_fignums()
    figure = plot_policy(problem, solve, evaluations(problem, 1))
    figure.savefig(io.BytesIO(), format="svg")
    assert pyplot.get_fignums() == before
    figure.show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def test_labels_and_levels_name_the_steps_of_axes_and_colours():
    def choose(tasks):
        return np.column_stack([tasks[:, 0] == 0, np.where(tasks[:, -1] > 1, 1_000, 10)])

    solutions = {"fluid": Choice("water", "$oil$"), "pipe": Levels(10, 25, 1_000)}
    season = {"season": Choice("winter", "summer", "autumn")}
    problem = Problem(None, solutions, {**season, "gear": Levels(0.5, 2)})
    figure = plot_policy(problem, choose, evaluations(problem))
    fluid, pipe = drawn(figure)
    assert ticks(fluid.xaxis) == ["winter", "summer", "autumn"] and ticks(pipe.yaxis) == [
        "0.5",
        "2",
    ]
    assert [ticks(bar.yaxis) for bar in figure.axes[2:]] == [
        ["water", "$oil$"],
        ["10", "25", "1,000"],
    ]
    assert part(fluid, QuadMesh).get_array().tolist() == [[1, 0, 0]] * 2
    assert part(pipe, QuadMesh).get_array().tolist() == [[0] * 3, [2] * 3]

    problem = Problem(None, solutions, season)
    fluid, _ = drawn(plot_policy(problem, choose, evaluations(problem)))
    assert ticks(fluid.yaxis) == ["water", "$oil$"] and fluid.lines[0].get_linestyle() == "None"


def test_an_evaluation_that_breaks_a_limit_is_never_drawn_as_a_best_one():
    def outputs(solutions, tasks):
        return {"fitness": solutions[:, 0], "heat": solutions[:, 0] + (tasks[:, 0] > 0.6)}

    problem = Problem(None, [(0, 1)], [(0, 1)], constraints={"heat": (None, 0.5)})
    (axes,) = drawn(plot_policy(problem, lambda t: t, evaluations(problem, fitness=outputs)))
    tasks, solutions = part(axes, PathCollection).get_offsets().data.T
    assert tasks.max() <= 0.6 and 0.45 < solutions.max() <= 0.5


@pytest.mark.parametrize("n_tasks", [1, 2, 3])
def test_with_a_table_of_tasks_the_policy_is_drawn_only_where_they_occur(n_tasks):
    table = np.random.default_rng(0).uniform(0, 0.3, (40, n_tasks))
    problem = Problem(None, [(0, 1)], [(0, 1)] * n_tasks, tasks=table)
    axes = drawn(plot_policy(problem, lambda t: t[:, :1], evaluations(problem, 0)))[0]
    if n_tasks == 2:
        shown = part(axes, QuadMesh).get_array().filled(np.nan)
    else:
        shown = axes.lines[0].get_ydata() if n_tasks == 1 else axes.collections[0].get_offsets()
    assert 0.25 < np.nanmax(shown) < 0.55


def test_the_colours_of_a_deviation_begin_no_lower_than_zero():
    problem = Problem(None, SOLUTIONS, {"mass": (0.1, 10), "speed": (0, 1)})
    figure = plot_policy(problem, solve, evaluations(problem, 0), lambda tasks: tuple(tasks.T))
    (panel,) = (axes for axes in figure.axes if axes.get_title() == "its standard deviation")
    assert part(panel, QuadMesh).norm.vmin == 0
