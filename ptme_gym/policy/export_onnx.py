"""Export a policy as an ONNX model from tasks to solutions, in own units."""

import json
from pathlib import Path

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import require_extra
from ptme_gym.core.files import write_bytes
from ptme_gym.policy.network import Policy
from ptme_gym.spaces.gym_spaces import Spaces


def export_onnx(policy: Policy, spaces: Spaces, path: Path) -> None:
    """Write a model with one float32 input, ``task``, and one output, ``solution``."""
    require_extra("onnx", "onnx")
    from onnx import TensorProto, checker, helper, numpy_helper

    task, solution = spaces.task, spaces.solution
    steps: list[tuple[str, Array | float | None]] = [("Sub", task.low), ("Div", task.width)]
    steps += [("Max", 0.0), ("Min", 1.0)]
    for weight, bias in zip(policy.weights, policy.biases, strict=True):
        steps += [("MatMul", weight), ("Add", bias), (policy.activation.capitalize(), None)]
    steps[-1:] = [("Tanh", None), ("Add", 1.0), ("Div", 2.0)] if policy.squash else []
    steps += [("Mul", solution.width), ("Add", solution.low)]
    steps += [("Max", solution.low), ("Min", solution.high)]

    values = ["task", *(f"value_{index}" for index in range(1, len(steps))), "solution"]
    nodes, constants = [], []
    for index, (operator, constant) in enumerate(steps):
        inputs = [values[index]]
        if constant is not None:
            inputs.append(f"constant_{index}")
            constants.append(numpy_helper.from_array(np.asarray(constant, np.float32), inputs[1]))
        nodes.append(helper.make_node(operator, inputs, [values[index + 1]]))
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
