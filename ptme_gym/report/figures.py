"""The figures of one problem in a study, with their captions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.files import read_arrays
from ptme_gym.harness.results import RESULT, Results, run_folder
from ptme_gym.report.charts import Curves, Styles, box_chart, curve_chart
from ptme_gym.report.maps import mean_grid, profiles, task_maps
from ptme_gym.report.verdict import METRICS
from ptme_gym.spaces.bounds import Bounds

_SPREAD = "Lines are medians over seeds, and bands the quartiles."
_STARS = "Against the best agent: * p < 0.05, ** p < 0.01, *** p < 0.001, n.s. not significant."


def draw(
    results: Results, env: str, tasks: Bounds, styles: Styles
) -> Iterator[tuple[str, str, Figure]]:
    """Yield the file name, caption and figure of each."""
    stored: dict[str, list[dict[str, Any]]] = {}
    for run in results:
        if run.env == env:
            path = run_folder(results.folder, env, run.agent, run.seed) / RESULT
            stored.setdefault(run.agent, []).append(read_arrays(path, "result"))

    def curves(part: str, x: str, y: str) -> Curves:
        found = {
            agent: [(run[part][x], run[part][y]) for run in runs if run[part]]
            for agent, runs in stored.items()
        }
        return {agent: runs for agent, runs in found.items() if runs}

    beyond = " Further task dimensions are pooled." if len(tasks) > 2 else ""
    archives = {
        agent: sorted(runs, key=lambda run: run["run"]["mr_qd_score"])[len(runs) // 2]["archive"]
        for agent, runs in stored.items()
    }
    yield (
        "archives",
        "Archives: the best evaluation in each cell, for each agent's median run. "
        f"Cells that it never evaluated are blank.{beyond}",
        task_maps(archives, tasks, styles, "normalised fitness"),
    )
    yield (
        "qd-by-resolution",
        f"QD-Score against the number of cells. {_SPREAD}",
        curve_chart(curves("qd", "cells", "scores"), styles, "cells", "QD-Score"),
    )
    for metric, label in reversed(METRICS.items()):
        chart = box_chart(results.scores(env, metric), styles, label)
        yield metric.replace("_", "-"), f"The {label} of each run. {_STARS}", chart
    if swept := curves("resolutions", "cells", "scores"):
        yield (
            "inference-by-resolution",
            "Inference score against the number of cells distilled, on the first five seeds. "
            f"The scores above use a resolution fixed beforehand. {_SPREAD}",
            curve_chart(swept, styles, "cells distilled", "inference score"),
        )
    for x, note in (("evaluations", ""), ("seconds", " Time spent on tests is left out.")):
        yield (
            f"inference-by-{x}",
            f"Inference score against {x}. {_SPREAD}{note}",
            curve_chart(curves("curve", x, "inference_score"), styles, x, "inference score"),
        )

    def policy_grid(agent: str, sides: slice) -> Any:
        tests = [run["test"] for run in stored[agent]]
        points, scores = (np.concatenate([t[key] for t in tests]) for key in ("tasks", "scores"))
        return mean_grid(tasks.to_unit(points)[:, sides], scores, len(tests[0]["scores"]))

    label = "normalised fitness"
    yield (
        "policy-fitness",
        f"Where each policy fails: its fitness on the test tasks, averaged over seeds.{beyond}",
        task_maps({a: policy_grid(a, slice(2)) for a in stored}, tasks, styles, label),
    )
    if len(tasks) > 2:
        lines = {a: [policy_grid(a, slice(i, i + 1)) for i in range(len(tasks))] for a in stored}
        yield (
            "policy-fitness-by-dimension",
            "The same along each task dimension, averaged over the others.",
            profiles(lines, tasks, styles, label),
        )
