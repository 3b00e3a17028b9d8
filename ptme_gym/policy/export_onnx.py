"""Export a policy as an ONNX model from tasks to solutions, in own units."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import require_extra
from ptme_gym.core.files import write_bytes
from ptme_gym.policy.network import Policy
from ptme_gym.policy.precision import warn_if_too_fine
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces


def export_onnx(policy: Policy, spaces: Spaces, path: Path) -> None:
    """Write a model with one float32 input, ``task``, and one output, ``solution``."""
    require_extra("onnx", "onnx")
    from onnx import TensorProto, checker, helper, numpy_helper

    task, solution = spaces.task, spaces.solution
    warn_if_too_fine(task, solution)
    nodes: list[Any] = []
    constants: list[Any] = []

    def apply(operator: str, *arguments: Any) -> str:
        """Add a node, whose arguments are constants or other nodes' names. Return its name."""
        inputs = []
        for argument in arguments:
            if not isinstance(argument, str):
                array = np.asarray(argument)
                argument = f"constant_{len(constants)}"
                array = array if array.dtype == bool else array.astype(np.float32)
                constants.append(numpy_helper.from_array(array, argument))
            inputs.append(argument)
        nodes.append(helper.make_node(operator, inputs, [f"value_{len(nodes)}"]))
        return str(nodes[-1].output[0])

    def where(sides: Array, operator: str, value: str) -> str:
        return apply("Where", sides, apply(operator, value), value) if sides.any() else value

    def inside(box: Bounds, value: str) -> str:
        return apply("Min", apply("Max", where(box.integer, "Round", value), box.low), box.high)

    value = where(task.log, "Log", inside(task, "task"))
    value = apply("Div", apply("Sub", value, task.origin), task.extent)
    network = policy.with_fixed(task, solution)
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        value = apply(network.activation.capitalize(), value) if layer else value
        value = apply("Add", apply("MatMul", value, weight), bias)
    if network.squash:
        value = apply("Div", apply("Add", apply("Tanh", value), 1.0), 2.0)
    value = apply("Add", apply("Mul", value, solution.extent), solution.origin)
    inside(solution, where(solution.log, "Exp", value))
    nodes[-1].output[0] = "solution"

    ends = [
        [helper.make_tensor_value_info(box.kind, TensorProto.FLOAT, ["n", len(box)])]
        for box in (task, solution)
    ]
    graph = helper.make_graph(nodes, "policy", ends[0], ends[1], constants)
    model = helper.make_model(
        graph, producer_name="ptme-gym", opset_imports=[helper.make_opsetid("", 13)], ir_version=7
    )
    helper.set_model_props(
        model, {f"{box.kind}_bounds": json.dumps(box.as_dict()) for box in (task, solution)}
    )
    checker.check_model(model)
    write_bytes(path, model.SerializeToString())
