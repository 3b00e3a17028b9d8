import tracemalloc

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

from ptme_gym.core.files import read_arrays, write_arrays
from ptme_gym.policy.kinds import restore_policy, store_policy
from ptme_gym.policy.lookup import Grid, Scattered
from ptme_gym.policy.network import Network
from ptme_gym.policy.switching import Switching
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.sides import Choice, Integer

TASKS = Bounds("task", {"a": (0, 1), "b": Choice(*"xyz"), "c": Integer(1, 9), "d": (0, 1)})
EXACT = ["switching", "switching-relu", "grid-linear", "grid-nearest", "listed-switching"]


def unit_tasks(rng, count=500):
    return TASKS.snap(rng.random((count, TASKS.dim)))


@pytest.mark.parametrize(
    "kind", [*EXACT, "network", "listed", "scattered-linear", "scattered-nearest"]
)
def test_a_stored_policy_comes_back_the_same(kind, make_policy):
    rng = np.random.default_rng(0)
    policy, tasks = make_policy(kind, TASKS, 3, rng), unit_tasks(rng)
    expected = policy(tasks)
    write_arrays("policy.npz", "policy", {"policy": store_policy(policy)})
    restored = restore_policy(read_arrays("policy.npz", "policy")["policy"])
    assert (restored(tasks) == expected).all()
    assert restored(tasks[:0]).shape == (0, 3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", EXACT)
def test_one_perceptron_computes_a_switch_a_grid_or_a_list(kind, seed, make_policy):
    rng = np.random.default_rng(seed)
    policy, tasks = make_policy(kind, TASKS, 3, rng), unit_tasks(rng)
    network = policy.network()
    np.testing.assert_allclose(network(tasks), policy(tasks), atol=1e-6)
    parts = ([one.astype("f") for one in part] for part in (network.weights, network.biases))
    single = Network(*parts, network.activation)
    n_switches = 2 if kind == "listed-switching" else 1  # each adds its rounding
    np.testing.assert_allclose(single(tasks.astype("f")), policy(tasks), atol=3e-5 * n_switches)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_a_switch_jumps_and_the_first_expert_wins_a_tie(activation):
    def line(slopes, levels):
        return Network([np.array([slopes], float)], [np.array(levels, float)], activation)

    policy = Switching(line([-1, 1], [0.5, -0.5]), [line([0.2], [0]), line([0], [0.9])])
    tasks = np.array([[0.25], [0.5], [0.500001], [1.0]])
    for form in (policy, policy.network()):
        np.testing.assert_allclose(form(tasks).ravel(), [0.05, 0.1, 0.9, 0.9], atol=1e-6)


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
def test_a_grid_interpolates_as_scipy_does(interpolation):
    rng = np.random.default_rng(0)
    axes = [np.sort(rng.random(length)) for length in (4, 2, 7)]
    values, tasks = rng.random((4, 2, 7, 3)), rng.random((5_000, 3))
    policy = Grid(axes, values[None], np.zeros((1, 4, 2, 7)), interpolation)
    inside = tasks.clip([axis[0] for axis in axes], [axis[-1] for axis in axes])
    expected = RegularGridInterpolator(axes, values, interpolation)(inside)
    np.testing.assert_allclose(policy(tasks), expected, atol=1e-12)


def test_scattered_nodes_interpolate_as_scipy_does_within_each_label():
    rng = np.random.default_rng(0)
    nodes, tasks, values = unit_tasks(rng, 60), unit_tasks(rng), rng.random((60, 2))
    table = nodes, values[None], np.zeros((1, 60))
    for column in TASKS.choices[0]:
        mine, asked = nodes[:, column] == 1, tasks[tasks[:, column] == 1]
        real = np.ix_(mine, [0, 4, 5])
        fitted = RBFInterpolator(nodes[real], values[mine], kernel="linear", degree=1)
        found = Scattered(*table, "linear", TASKS.choices)(asked)
        np.testing.assert_allclose(found, fitted(asked[:, [0, 4, 5]]).clip(0, 1), atol=1e-9)
        nearest = np.linalg.norm(asked[:, None] - nodes[mine], axis=2).argmin(axis=1)
        assert (Scattered(*table, "nearest", TASKS.choices)(asked) == values[mine][nearest]).all()


@pytest.mark.parametrize("nodes", [[[0.5, 0.5]], [[0, 0], [1, 1], [1, 1], [0.5, 0.5]]])
def test_too_few_or_repeated_scattered_nodes_still_give_a_policy(nodes):
    nodes = np.array(nodes, float)
    policy = Scattered(nodes, nodes[None, :, :1], np.zeros((1, len(nodes))))
    np.testing.assert_allclose(policy(np.array([[0.0, 1.0]])), 0.5)


def test_layers_are_never_blended():
    nodes, values = np.array([0.0, 1.0]), np.array([[[1, 0, 0.1], [1, 0, 0.2]], [[0, 1, 0.9]] * 2])
    scores = np.array([[3.0, 0.0], [0.0, 1.0]])  # they cross at 0.75
    for policy in (Grid([nodes], values, scores), Scattered(nodes[:, None], values, scores)):
        found = policy(np.array([[0.74], [0.76]]))
        np.testing.assert_allclose(found, [[1, 0, 0.174], [0, 1, 0.9]], atol=1e-12)


@pytest.mark.parametrize("kind", ["network", "switching"])
def test_a_large_batch_needs_no_room_for_its_hidden_layers(kind, make_policy):
    box, rng = Bounds("task", [(0, 1)]), np.random.default_rng(0)
    policy, tasks = make_policy(kind, box, 1, rng), rng.random((200_000, 1))
    tracemalloc.start()
    found = policy(tasks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * tasks.nbytes
    np.testing.assert_allclose(found[-5:], policy(tasks[-5:]), atol=1e-12)
