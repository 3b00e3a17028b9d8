"""Wire small perceptrons into one, so that SB3's ``MlpPolicy`` can hold a switch or a table.

The parts have no squashing, and share one activation. What they compute is their ``output``.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.network import Network

# A slope that takes the least difference between float32 numbers near 1 to saturation.
_STEEP = 2.0**32
# ReLU gets such a slope in stages. It does not saturate, and fine-tuning would multiply one stage's
# huge values by weights that are no longer exactly 0.
_GAIN, _STAGES = 256.0, 3
# tanh is exactly 1 in float64 from here on.
_SATURATED = 20.0
# Three tanh units with these slopes add up to the identity within 3e-10, with weights up to 15.
# One unit would need a weight of 1,000, which a single step of fine-tuning would upset.
_CARRYING_SLOPES = np.array([0.1, 0.2, 0.3])
# A square is refined by this many layers, each with so many teeth. Its error is 4e-9.
_SQUARE_LAYERS, _TEETH = 3, 20
#: How many units each layer of a ``product`` has.
PRODUCT_WIDTH = 2 * (_TEETH + 1) + 1


def affine(weight: Array, bias: Array | float, activation: str) -> Network:
    """``inputs @ weight + bias``."""
    return Network([weight], [bias + np.zeros(weight.shape[1])], activation)


def layer(weight: Array, bias: Array | float, activation: str) -> Network:
    """``activation(inputs @ weight + bias)``."""
    zeros = np.zeros(weight.shape[1])
    return Network([weight, np.eye(len(zeros))], [bias + zeros, zeros], activation)


def chain(*networks: Network) -> Network:
    """Each network applied to the output of the one before it."""

    def join(first: Network, second: Network) -> Network:
        weight = first.weights[-1] @ second.weights[0]
        bias = first.biases[-1] @ second.weights[0] + second.biases[0]
        return Network(
            [*first.weights[:-1], weight, *second.weights[1:]],
            [*first.biases[:-1], bias, *second.biases[1:]],
            first.activation,
        )

    return reduce(join, networks)


def beside(*networks: Network) -> Network:
    """The outputs of several networks side by side, for the same inputs from 0 to 1."""
    from scipy.linalg import block_diag

    depth, activation = max(len(one.weights) for one in networks), networks[0].activation
    padded = []
    for network in networks:
        read = np.flatnonzero(network.weights[0].any(axis=1))  # only these need carrying
        pick = np.eye(len(network.weights[0]))[:, read if len(read) else [0]]
        carriers = [_carrier(pick.shape[1], activation)] * (depth - len(network.weights))
        ends = affine(pick, 0.0, activation), affine(pick.T, 0.0, activation)
        padded.append(chain(ends[0], *carriers, ends[1], network))
    weights = list(zip(*(one.weights for one in padded), strict=True))
    return Network(
        [np.hstack(weights[0]), *(block_diag(*parts) for parts in weights[1:])],
        [np.concatenate(parts) for parts in zip(*(one.biases for one in padded), strict=True)],
        activation,
    )


def positive(weight: Array, bias: Array | float, activation: str) -> Network:
    """Exactly 1 where ``inputs @ weight + bias`` is above 0, and exactly 0 elsewhere."""
    same = np.eye(weight.shape[1])
    if activation == "tanh":
        stages = [layer(_STEEP * weight, _STEEP * bias, "tanh"), affine(same / 2, 0.5, "tanh")]
    else:
        stages = [ramp(_GAIN * weight, _GAIN * bias + 0.5)]
        stages += [ramp(_GAIN * same, 0.5 - _GAIN / 2)] * (_STAGES - 1)
    return chain(*stages, _threshold(len(same), 0.75, activation))  # a tie is 0.5 until here


def largest(network: Network) -> Network:
    """1 for the largest output of a network, the first if there are several, and 0 for the rest."""
    same, activation = np.eye(len(network.biases[-1])), network.activation
    # Each pair of outputs has a duel, and the largest loses none.
    duels = np.array([later - earlier for earlier, later in combinations(same, 2)]).T
    losses = affine(-duels.T, (duels > 0).sum(axis=1), activation)
    wins = affine(-same, 1.0, activation), _threshold(len(same), 0.5, activation)
    return chain(network, positive(duels, 0.0, activation), losses, *wins)


def switch(gate: Network, experts: Sequence[Network]) -> Network:
    """The output of the expert that the gate's largest output picks, for inputs from 0 to 1."""
    count, activation = len(experts), gate.activation
    if count == 1:
        return experts[0]
    n_inputs = len(gate.weights[0])
    is_off = chain(largest(gate), affine(-np.eye(count), 1.0, activation))
    front = beside(affine(np.eye(n_inputs), 0.0, activation), is_off)

    # An expert that is off has its first layer saturated. Its output is then a known constant.
    parts, idle = [], []
    for index, expert in enumerate(experts):
        if len(expert.weights) == 1:
            expert = chain(_carrier(n_inputs, activation), expert)
        first, bias = expert.weights[0], expert.biases[0]
        offs = np.zeros((count, len(bias)))
        offs[index] = -abs(first).sum(axis=0) - abs(bias) - _SATURATED
        parts.append(
            Network([np.vstack([first, offs]), *expert.weights[1:]], expert.biases, activation)
        )
        idle.append(parts[-1].output(np.eye(n_inputs + count)[n_inputs + index]))
    offs_alone = affine(np.eye(n_inputs + count)[:, n_inputs:], 0.0, activation)
    total = np.vstack([*[np.eye(len(idle[0]))] * count, -np.array(idle)])
    return chain(front, beside(*parts, offs_alone), affine(total, 0.0, activation))


def boxes(low: Array, high: Array, values: Array, outside: Array) -> Network:
    """With tanh, the row of ``values`` for the box that holds the inputs, or else ``outside``.

    The boxes have their corners in the rows of ``low`` and ``high``, and do not overlap. The first
    layer has a unit for each plane in which a face lies, and the second a unit for each box.
    """
    # All the boxes' values are summed, and cancel. Float32 stays precise if the partial sums stay
    # small, as they do in a random order and around an ``outside`` that is their mean.
    order = np.random.default_rng(0).permutation(len(low))
    columns, planes, faces = [], [], []
    for column, (starts, ends) in enumerate(zip(low[order].T, high[order].T, strict=True)):
        for plane in np.union1d(starts, ends):
            columns.append(column)
            planes.append(plane)
            faces.append(1.0 * (starts == plane) - (ends == plane))
    # A box's faces add up to their number inside it, and to at least 1 less anywhere else.
    n_inputs = low.shape[1]
    levels = np.full(len(low), 0.5 - 2 * n_inputs)
    halves = (values[order] - outside) / 2
    return Network(
        [_STEEP * np.eye(n_inputs)[:, columns], 2 * _SATURATED * np.array(faces), halves],
        [-_STEEP * np.array(planes), 2 * _SATURATED * levels, outside + halves.sum(axis=0)],
    )


def product(first: Array, second: Array) -> Network:
    """With ReLU, the product of ``inputs @ first`` and ``inputs @ second``, both from 0 to 1."""
    halves = np.column_stack([first + second, first - second]) / 2
    squares = (chain(affine(np.eye(2)[:, [at]], 0.0, "relu"), _square()) for at in range(2))
    # ab = m^2 - d^2, for the mean m and half the difference d; and d^2 = (d + 1/2)^2 - d - 1/4.
    rest = affine(np.array([[0.0], [1.0]]), -0.25, "relu")
    total = affine(np.array([[1.0], [-1.0], [1.0]]), 0.0, "relu")
    return chain(affine(halves, np.array([0.0, 0.5]), "relu"), beside(*squares, rest), total)


def ramp(weight: Array, bias: Array | float) -> Network:
    """With ReLU, ``inputs @ weight + bias`` clipped to 0..1, with no rounding at either end."""
    return chain(layer(-weight, 1 - bias, "relu"), layer(-np.eye(weight.shape[1]), 1.0, "relu"))


def _threshold(count: int, level: float, activation: str) -> Network:
    """Exactly 1 for inputs a quarter or more above ``level``, and 0 for those as far below it."""
    same = np.eye(count)
    if activation == "relu":
        return ramp(4 * same, 0.5 - 4 * level)
    steep = layer(4 * _SATURATED * same, -4 * _SATURATED * level, "tanh")
    return chain(steep, affine(same / 2, 0.5, "tanh"))


def _square() -> Network:
    """The square of a number from 0 to 1, by Yarotsky's (2017) folding.

    x(1 - x) is its interpolation between k + 1 points, plus the same function of a sawtooth of x,
    divided by k squared. Each layer takes the sawtooth and the sum so far, and returns the next.
    """
    knots = np.arange(_TEETH + 1) / _TEETH
    hinges = np.zeros((2, _TEETH + 1))
    hinges[0, :-1], hinges[1, -1] = 1.0, 1.0
    folded = layer(hinges, np.append(-knots[:-1], 0.0), "relu")
    network = affine(np.ones((1, 2)), 0.0, "relu")
    for depth in range(_SQUARE_LAYERS):
        heights = [np.arange(_TEETH + 1) % 2, -knots * (1 - knots) / _TEETH ** (2 * depth)]
        bends = np.diff(np.diff(heights) * _TEETH, prepend=0.0).T
        network = chain(network, folded, affine(np.vstack([bends, [0.0, 1.0]]), 0.0, "relu"))
    return chain(network, affine(np.array([[0.0], [1.0]]), 0.0, "relu"))


def _carrier(count: int, activation: str) -> Network:
    """One hidden layer that passes on so many numbers from 0 to 1."""
    same = np.eye(count)
    if activation == "relu":
        return layer(same, 0.0, activation)
    points = np.linspace(-0.5, 0.5, 33)[:, None]
    mix = np.linalg.lstsq(np.tanh(points * _CARRYING_SLOPES), points, rcond=None)[0]
    slopes = np.kron(same, _CARRYING_SLOPES)
    hidden = layer(slopes, -0.5 * slopes.sum(axis=0), activation)
    return chain(hidden, affine(np.kron(same, mix), 0.5, activation))
