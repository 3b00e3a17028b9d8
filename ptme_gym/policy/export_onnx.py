"""Export a policy as an ONNX model from tasks to solutions, in own units."""

import json
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.errors import require_extra
from ptme_gym.core.files import write_bytes
from ptme_gym.policy.computation import record
from ptme_gym.policy.controller_data import controller_data
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.tracing import Repetition, Traced, steps_to
from ptme_gym.spaces.gym_spaces import Spaces

_OPERATORS = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "minimum": "Min",
    "maximum": "Max",
    "absolute": "Abs",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "tanh": "Tanh",
    "floor": "Floor",
    "rint": "Round",
    "matmul": "MatMul",
}
_COMPARISONS = {"greater": "Greater", "greater_equal": "GreaterOrEqual", "equal": "Equal"}


def export_onnx(
    policy: Policy, spaces: Spaces, path: Path, meaning: Mapping[str, Any] = {}
) -> None:
    """Write a model with one input, ``task``, and one output, ``solution``."""
    require_extra("onnx", "onnx")
    from onnx import checker, helper

    task, solution, outer, inner = record(policy, spaces)
    writer = _Writer(inner)
    writer.names[task.serial] = writer.cast("task", inner)
    writer.cast(writer.write([solution])[0], outer)
    writer.nodes[-1].output[0] = "solution"

    boxes = spaces.task, spaces.solution
    inputs, outputs = ([_typed(box.kind, outer, ["n", len(box)])] for box in boxes)
    graph = helper.make_graph(writer.nodes, "policy", inputs, outputs, writer.constants)
    model = helper.make_model(
        graph, producer_name="ptme-gym", opset_imports=[helper.make_opsetid("", 13)], ir_version=7
    )
    metadata: dict[str, Any] = {f"{box.kind}_bounds": box.as_dict() for box in boxes}
    if spaces.linear is not None:
        metadata["linear_constraints"] = spaces.linear.to_json()
    if legend := meaning.get("legend"):
        metadata["legend"] = list(legend)
    if data := controller_data(meaning, spaces.solution):
        metadata["controller"] = data
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    checker.check_model(model)
    write_bytes(path, model.SerializeToString())


class _Writer:
    """Turns recorded operations into ONNX nodes. A value is known by its name in the model."""

    def __init__(self, dtype: Any) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.names: dict[int, Any] = {}
        self._dtype, self._numbers = dtype, count()

    def write(self, results: Iterable[Traced]) -> list[str]:
        """Add all that the results need, and return their names."""
        for value in steps_to(results):
            if value.operation != "input":
                inputs = [
                    self.names[one.serial] if isinstance(one, Traced) else self._constant(one)
                    for one in value.inputs
                ]
                self.names[value.serial] = self._translate(value, inputs)
        return [self.names[value.serial] for value in results]

    def cast(self, name: str, dtype: Any) -> str:
        return self._node("Cast", name, to=_tensor_type(dtype))

    def _translate(self, value: Traced, inputs: list[Any]) -> Any:
        operation, detail = value.operation, value.detail
        match operation:
            case "where":
                return self._node("Where", self.cast(inputs[0], bool), *inputs[1:])
            case "sum":
                return self._node("ReduceSum", *inputs, self._indices([detail + 1]), keepdims=0)
            case "min" | "max":
                name = f"Reduce{operation.title()}"
                return self._node(name, *inputs, axes=[detail + 1], keepdims=0)
            case "argmax":
                places = self._node("ArgMax", *inputs, axis=detail + 1, keepdims=0)
                return self.cast(places, self._dtype)
            case "unsqueeze":
                return self._node("Unsqueeze", *inputs, self._indices([detail + 1]))
            case "take":
                return self._node("Gather", *inputs, self._indices(detail), axis=1)
            case "concatenate":
                return self._node("Concat", *inputs, axis=1)
            case "look_up":
                return self._node("Gather", inputs[0], self.cast(inputs[1], np.int64))
            case "loop":
                return self._loop(detail, inputs)
            case "result":
                return inputs[0][detail]
        if operation in _COMPARISONS:
            return self.cast(self._node(_COMPARISONS[operation], *inputs), self._dtype)
        return self._node(_OPERATORS[operation], *inputs)

    def _loop(self, loop: Repetition, first: list[str]) -> dict[int, str]:
        """Step all rows until the last is done. A row that is done keeps its values."""
        from onnx import helper

        before = dict(enumerate(first)) | {at: self._name() for at in loop.updates}
        self.names |= {value.serial: before[at] for at, value in enumerate(loop.state)}
        outer, self.nodes = self.nodes, []
        after = {}
        for at, new in zip(loop.updates, self.write(loop.updates.values()), strict=True):
            done = self.cast(before[loop.done], bool)
            for _ in loop.state[at].row_shape:
                done = self._node("Unsqueeze", done, self._indices([1]))
            after[at] = self._node("Where", done, before[at], new)
        goes_on = self._any_left(after[loop.done])

        def state(names: dict[int, str]) -> list[Any]:
            shapes = {at: ["n", *loop.state[at].row_shape] for at in loop.updates}
            return [_typed(names[at], self._dtype, shape) for at, shape in shapes.items()]

        inputs = [
            _typed(self._name(), np.int64, []),
            _typed(self._name(), bool, []),
            *state(before),
        ]
        outputs = [_typed(goes_on, bool, []), *state(after)]
        body, self.nodes = helper.make_graph(self.nodes, self._name(), inputs, outputs), outer
        start = [self._indices(loop.most), self._any_left(first[loop.done])]
        start += [first[at] for at in loop.updates]
        results = {at: self._name() for at in loop.updates}
        self.nodes.append(helper.make_node("Loop", start, list(results.values()), body=body))
        return results

    def _any_left(self, done: str) -> str:
        left = self._node("Sub", self._constant(1.0), done)
        return self.cast(self._node("ReduceSum", left, keepdims=0), bool)

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        from onnx import helper

        self.nodes.append(helper.make_node(operator, inputs, [name := self._name()], **attributes))
        return name

    def _constant(self, values: Any, dtype: Any = None) -> str:
        from onnx import numpy_helper

        array = np.asarray(values).astype(dtype or self._dtype)
        self.constants.append(numpy_helper.from_array(array, name := self._name()))
        return name

    def _indices(self, values: Any) -> str:
        return self._constant(values, np.int64)

    def _name(self) -> str:
        return f"value_{next(self._numbers)}"


def _tensor_type(dtype: Any) -> int:
    from onnx import helper

    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _typed(name: str, dtype: Any, shape: list[Any]) -> Any:
    from onnx import helper

    return helper.make_tensor_value_info(name, _tensor_type(dtype), shape)
