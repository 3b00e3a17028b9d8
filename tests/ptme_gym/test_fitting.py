import numpy as np
import pytest
import torch

from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.soap import Perceptron


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_the_gradient_is_torch_s(activation):
    rng = np.random.default_rng(0)
    network = Perceptron([2, 64, 64, 3], activation, rng)
    inputs, targets = rng.random((16, 2), np.float32), rng.random((16, 3), np.float32)
    layers = [torch.tensor(layer, requires_grad=True) for layer in network.layers]
    values = torch.tensor(inputs)
    for layer in layers:
        output = values @ layer[:-1] + layer[-1]
        values = getattr(torch, activation)(output)
    ((output - torch.tensor(targets)) ** 2 / 2).sum().backward()
    *activations, output = network.forward(inputs)
    for ours, layer in zip(network.gradients(activations, output - targets), layers, strict=True):
        np.testing.assert_allclose(ours, layer.grad, atol=1e-5)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_least_squares_fits_each_column_on_its_own_scale(activation):
    tasks = np.random.default_rng(0).random((300, 2))
    scales = np.array([1e6, 1e-6, 0.0])
    targets = -3 + scales * np.sin(3 * tasks[:, :1] + tasks[:, 1:])
    network = fit_policy(tasks, targets, steps=300, activation=activation)
    assert (np.abs(network.output(tasks) - targets).mean(axis=0) < 0.01 * scales + 1e-9).all()


def test_a_robust_fit_follows_the_majority_rather_than_the_mean():
    rng = np.random.default_rng(0)
    tasks = rng.random((4_096, 2))
    solutions = np.where(rng.random((4_096, 1)) < 0.25, 0.9, 0.2 + 0.1 * tasks)
    policy = fit_policy(tasks, solutions, robust=True)
    assert np.median(np.abs(policy(tasks) - 0.2 - 0.1 * tasks)) < 0.005


def test_whitening_says_which_errors_count():
    tasks = np.random.default_rng(0).random((2_048, 2))
    solutions = 0.5 + 0.3 * np.sin(14 * tasks + 9 * tasks[:, ::-1])
    errors = []
    for whitening in (np.diag([1.0, 0.0]), np.diag([0.0, 1e3])):
        policy = fit_policy(tasks, solutions, steps=200, robust=True, whitening=whitening)
        errors.append(np.abs(policy(tasks) - solutions).mean(axis=0))
    assert errors[0][0] < errors[1][0] / 2 and errors[1][1] < errors[0][1] / 2
