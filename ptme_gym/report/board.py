"""The charts that TensorBoard opens a study on: one for each problem, with each agent's median."""

from ptme_gym.core.naming import folder_name
from ptme_gym.harness.results import EVENTS, Results
from ptme_gym.learning.events import EventLog
from ptme_gym.learning.monitor import chart_tag
from ptme_gym.report.comparison import read_comparisons

#: TensorBoard sorts runs by their folders, and no problem's folder can have this name.
FOLDER = "_medians"
# It opens on the groups of tags that sort first.
_GROUP = "agents"


def write_medians(results: Results) -> None:
    """Write a log for each agent, in place of any earlier ones."""
    folder = results.folder / FOLDER
    for path in folder.glob(f"*/{EVENTS}"):
        path.unlink()
    logs: dict[str, EventLog] = {}
    for comparison in read_comparisons(results):
        tag = chart_tag(_GROUP, comparison.env, comparison.measure.column)
        for agent, curve in comparison.learning_curves().items() if comparison.is_tested else ():
            if agent not in logs:
                logs[agent] = EventLog(folder / folder_name(agent))
            for count, median in zip(curve.x, curve.median, strict=True):
                logs[agent].scalars(int(count), {tag: median})
