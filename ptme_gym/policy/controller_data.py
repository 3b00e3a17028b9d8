"""What the exports say of a controller whose weights are the solution: as data, and as C."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptme_gym.spaces.bounds import Bounds

# Each turns the outputs y into the action. A NaN fails every comparison, and so passes through.
_CLIPPED = """\
for (int u = 0; u < {outputs}; u++) {{
    const float share = ((y[u] < -1 ? -1 : y[u] > 1 ? 1 : y[u]) + 1) / 2;
    const float value = low[u] + {offset};
    action[u] = value < low[u] ? low[u] : value > high[u] ? high[u] : value;
}}"""
_OFFSETS = {
    "real": "share * (high[u] - low[u])",
    "whole": "ceilf(share * (high[u] - low[u] + 1)) - 1",
}
_SIGN = "action[0] = isnan(y[0]) ? y[0] : y[0] > 0 ? high[0] : low[0];"
_LARGEST = """\
int best = 0;
for (int u = 1; u < {outputs}; u++) {{
    if (y[u] > y[best]) best = u;
}}
action[0] = isnan(y[best]) ? y[best] : fminf(low[0] + (float)best, high[0]);"""
_LAYER = """\
float {result}[{units}];
for (int u = 0; u < {units}; u++) {{
    float sum = 0;
    for (int i = 0; i < {inputs}; i++) sum += (float)*weights++ * {source}[i];
    {result}[u] = {activation}(sum + (float)*weights++);
}}"""


def controller_data(meaning: Mapping[str, Any], solution: Bounds) -> dict[str, Any] | None:
    """All that it takes to run a solution as a controller, as JSON values; None if it is none."""
    if not {"actions", "standardize", "legend"} <= set(meaning):
        return None
    hidden = sum(name.startswith("hidden_bias_") for name in solution.names)
    inputs = solution.names.index("hidden_bias_0" if hidden else "bias_0")
    scaling = meaning["standardize"]
    mean, deviation = (np.zeros(inputs), np.ones(inputs)) if scaling is None else scaling
    low, high = meaning["actions"]
    return {
        "observations": meaning.get("observations", [["observation", inputs]]),
        "mean": mean.tolist(),
        "deviation": deviation.tolist(),
        "hidden_units": hidden,
        "outputs": sum(name.startswith("bias_") for name in solution.names),
        "action_kind": meaning.get("action_kind") or _kind_in("\n".join(meaning["legend"])),
        "low": low.tolist(),
        "high": high.tolist(),
    }


def _kind_in(legend: str) -> str:
    """Format 3 has the kind of the actions only in its formula."""
    if "\naction = " in legend:
        return "discrete"
    return "whole" if "ceil(" in legend else "real"


def c_usage(name: str, data: Mapping[str, Any]) -> list[str]:
    """How to call ``c_functions``, for the header's comment."""
    lines = [
        "The solution is a controller. This gives its action for a raw observation:",
        "",
        f"    float observation[{len(data['mean'])}], action[{len(data['low'])}];",
        f"    {name}_act(task, observation, action);",
        "",
        "While the task stays the same, it is faster to keep its solution and call",
        "",
        f"    {name}_control(solution, observation, action);",
        "",
    ]
    first = 0
    for part, size in data["observations"]:
        lines.append(f"observation[{first}..{first + size - 1}]  {part}")
        first += size
    return lines


def c_functions(name: str, data: Mapping[str, Any], n_weights: int, real: str) -> str:
    """``NAME_control`` and ``NAME_act``, to stand after the policy's function ``NAME``.

    ``real`` is the type of its task and its solution.
    """
    inputs, hidden, outputs = len(data["mean"]), data["hidden_units"], data["outputs"]
    steps = [_constant(key, data[key]) for key in ("mean", "deviation", "low", "high")]
    steps += [
        f"float x[{inputs}];",
        f"for (int i = 0; i < {inputs}; i++) x[i] = (observation[i] - mean[i]) / deviation[i];",
    ]
    last = {"source": "x", "inputs": inputs}
    if hidden:
        steps.append(_LAYER.format(result="h", units=hidden, activation="tanhf", **last))
        last = {"source": "h", "inputs": hidden}
    steps.append(_LAYER.format(result="y", units=outputs, activation="", **last))
    if data["action_kind"] == "discrete":
        steps.append(_SIGN if outputs == 1 else _LARGEST.format(outputs=outputs))
    else:
        steps.append(_CLIPPED.format(outputs=outputs, offset=_OFFSETS[data["action_kind"]]))
    body = textwrap.indent("\n".join(steps), "    ")
    # The underscores keep NAME_act's variables from hiding a policy of their name.
    return f"""
static inline void {name}_control(const {real} *weights, const float *observation, float *action)
{{
{body}
}}

static inline void {name}_act(const {real} *task_, const float *observation_, float *action_)
{{
    {real} weights_[{n_weights}];
    {name}(task_, weights_);
    {name}_control(weights_, observation_, action_);
}}
"""


def _constant(name: str, values: list[float]) -> str:
    numbers = ", ".join(f"{np.float32(value)!s}f" for value in values)
    line = f"static const float {name}[{len(values)}] = {{{numbers}}};"
    return textwrap.fill(line, 96, subsequent_indent="    ", break_on_hyphens=False)
