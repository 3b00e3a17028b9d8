"""Read the runs of one study or of several, and refuse those that do not belong together.

A problem's *entry* is what ``study.json`` holds of it. Each run's ``run.json`` gives such an entry
too, so a run that was copied in is checked as another study is.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.files import damage_reported, read_arrays, read_json
from ptme_gym.core.sharing import without_folders
from ptme_gym.harness import results
from ptme_gym.harness.fingerprint import AGENT, FITNESS, ONLY_CODE, joined
from ptme_gym.harness.fingerprint import differ as are_other_code
from ptme_gym.harness.results import Failure, Results, Run, run_folder
from ptme_gym.harness.run_folder import read_run, shared_agent, shared_problem

Entry = dict[str, Any]
Key = tuple[str, str, int]

#: The parts of an entry that have something for each agent.
AGENTS, AGENT_CODE, TUNING = "agents", "agent_fingerprints", "tuning"
_OF_THE_RUN = ("env", "agent", "seed", "agent_settings")
_IN_EACH = "in the first", "in the second"


def read_results(*folders: Path, agents: Collection[str] | None = None) -> Results:
    """The runs of some studies, in the order in which problems and agents joined them."""
    found = _Found(agents)
    for folder in {folder.resolve(): folder for folder in folders}.values():
        with damage_reported(folder / results.STUDY, "study"):
            found.add_study(folder, with_empty=len(folders) == 1)
    for name in set(agents or ()) - found.names:
        raise unknown_name("agent", name, sorted(found.names))
    found.require_one_version()
    return found.results(folders[0])


class _Found:
    """What has been read so far."""

    def __init__(self, agents: Collection[str] | None) -> None:
        self._wanted = agents
        self.names: set[str] = set()
        self._entries: dict[str, Entry] = {}
        #: Where each problem, and each of its agents, was met first.
        self._origins: dict[tuple[str, ...], Path] = {}
        self._runs: dict[Key, tuple[Run, Path]] = {}
        self._failures: dict[Key, Failure] = {}
        self._left_out: dict[str, list[Path]] = {}

    def add_study(self, folder: Path, *, with_empty: bool) -> None:
        """Agents without a finished run bind another study to nothing, so they can be left out."""
        entries = {env: _tidied(one) for env, one in results.read_study(folder)["problems"].items()}
        runs = list(self._finished(folder, entries))
        used = {(run.env, run.agent) for run, _ in runs}
        for env, entry in entries.items():
            self.names.update(entry[AGENTS])
            names = [name for name in entry[AGENTS] if self._wants(name)]
            self._add_failures(folder, env, names)
            names = [name for name in names if with_empty or (env, name) in used]
            if names or with_empty:
                self._join(env, _only(entry, names), folder)
        for run, place in runs:
            self._join(run.env, _entry_of(run, place, entries.get(run.env)), place)
            if self._runs.setdefault((run.env, run.agent, run.seed), (run, place))[1] != place:
                self._leave_out("another folder has them too", place)

    def require_one_version(self) -> None:
        """Refuse an agent whose code differs between problems, since a summary pools those too."""
        for env, agent in (used := dict.fromkeys(key[:2] for key in self._runs)):
            code = self._entries[env][AGENT_CODE][agent] or {}
            for other in (other for other, name in used if name == agent):
                theirs = self._entries[other][AGENT_CODE][agent] or {}
                if code.get(ONLY_CODE) and theirs.get(ONLY_CODE) and are_other_code(code, theirs):
                    raise UsageError(
                        f"The runs of {agent} on {env} in {self._origins[env, agent]} and on "
                        f"{other} in {self._origins[other, agent]} do not belong together: its "
                        "code was edited between them. Report on them apart, or name the other "
                        "agents with --agents."
                    )

    def results(self, folder: Path) -> Results:
        runs = [
            self._runs[key]
            for env, entry in self._entries.items()
            for agent in entry[AGENTS]
            for key in sorted(key for key in self._runs if key[:2] == (env, agent))
        ]
        notices = [
            f"Left out, since {why}: {len(places)} of the runs, such as "
            f"{'/'.join(places[0].parts[-3:])}."
            for why, places in self._left_out.items()
        ]
        return Results(
            folder,
            [run for run, _ in runs],
            [failure for key, failure in self._failures.items() if key not in self._runs],
            self._entries,
            {(run.env, run.agent, run.seed): place for run, place in runs},
            notices,
        )

    def _wants(self, agent: str) -> bool:
        return self._wanted is None or agent in self._wanted

    def _leave_out(self, why: str, place: Path) -> None:
        self._left_out.setdefault(why, []).append(place)

    def _finished(self, folder: Path, entries: dict[str, Entry]) -> Iterator[tuple[Run, Path]]:
        for path in sorted(folder.glob(f"*/*/seed-*/{results.RESULT}")):
            run = Run(**read_arrays(path, "result")["run"])
            self.names.add(run.agent)
            if not self._wants(run.agent):
                continue
            if path.parent != run_folder(folder, run.env, run.agent, run.seed):
                self._leave_out("their folders have been renamed", path.parent)
            elif run.budget in entries.get(run.env, {}).get("earlier_budgets", ()):
                why = "the budget was raised and compare has not continued them"
                self._leave_out(why, path.parent)
            else:
                yield run, path.parent

    def _add_failures(self, folder: Path, env: str, agents: list[str]) -> None:
        for agent in agents:
            paths = run_folder(folder, env, agent, 0).parent.glob(f"seed-*/{results.FAILURE}")
            names = (path.parent.name.removeprefix("seed-") for path in paths)
            for seed in sorted(int(name) for name in names if name.isdecimal()):
                path = run_folder(folder, env, agent, seed) / results.FAILURE
                error = without_folders(read_json(path, "failure")["error"])
                self._failures[env, agent, seed] = Failure(env, agent, seed, error)

    def _join(self, env: str, new: Entry, place: Path) -> None:
        entry = self._entries.setdefault(env, _only(new, []))
        origin = self._origins.setdefault((env,), place)
        if why := _problem_conflict(entry, new):
            raise UsageError(
                f"The runs on {env} in {origin} and in {place} do not belong together: {why}. "
                "Report on them apart, or move one away."
            )
        entry[FITNESS] = joined(entry.get(FITNESS), new.get(FITNESS))
        if "sampled_bounds" in new:
            entry.setdefault("sampled_bounds", new["sampled_bounds"])
        for name in new[AGENTS]:
            origin = self._origins.setdefault((env, name), place)
            if name in entry[AGENTS] and (why := _agent_conflict(name, entry, new)):
                raise UsageError(
                    f"The runs of {name} on {env} in {origin} and in {place} do not belong "
                    f"together: {why}. Move one away, or name the other agents with --agents."
                )
            entry[AGENTS][name] = new[AGENTS][name]
            entry[AGENT_CODE][name] = joined(*(one[AGENT_CODE].get(name) for one in (entry, new)))
            entry[TUNING][name] = new[TUNING].get(name)


def _problem_conflict(first: Entry, second: Entry) -> str:
    if found := results.settings_diff(first["settings"], second["settings"], _IN_EACH):
        return found
    if are_other_code(first.get(FITNESS), second.get(FITNESS)):
        return "the fitness was edited between them"
    scales = [one["sampled_bounds"] for one in (first, second) if "sampled_bounds" in one]
    if scales and not np.allclose(scales[0], scales[-1], atol=0):
        return (
            "a noisy fitness gave them different scales of scores, so only their mean_fitness can "
            "be compared (fitness_bounds, or noise from evaluation_seed(), would prevent that)"
        )
    return ""


def _agent_conflict(name: str, first: Entry, second: Entry) -> str:
    ours, theirs = ({**one[AGENTS][name], TUNING: one[TUNING].get(name)} for one in (first, second))
    if found := results.settings_diff(ours, theirs, _IN_EACH):
        return found
    codes = (one[AGENT_CODE].get(name) for one in (first, second))
    return "its code was edited between them" * are_other_code(*codes)


def _tidied(stored: Entry) -> Entry:
    """An entry of any format as the latest has it. Format 3 named parts of the user's source."""
    entry = {AGENT_CODE: {}, TUNING: {}, **stored, "settings": shared_problem(stored["settings"])}
    entry[AGENTS] = {name: shared_agent(one) for name, one in stored[AGENTS].items()}
    entry[FITNESS] = joined(stored.get(FITNESS), None)
    return entry


def _only(entry: Entry, agents: list[str]) -> Entry:
    parts = (AGENTS, AGENT_CODE, TUNING)
    return entry | {part: {name: entry[part].get(name) for name in agents} for part in parts}


def _entry_of(run: Run, place: Path, study: Entry | None) -> Entry:
    if not (stored := read_run(place)):  # only its budget is known
        if study is None or run.agent not in study[AGENTS]:
            raise UsageError(f"{place} has no {results.RUN}: copy a run's whole folder.")
        return _only(study, [run.agent]) | {"settings": study["settings"] | {"budget": run.budget}}
    settings = {k: v for k, v in stored["settings"].items() if k not in _OF_THE_RUN}
    entry = {
        "settings": settings | {"budget": run.budget},
        "task_units": {},
        FITNESS: stored.get(FITNESS),
        AGENTS: {run.agent: stored["settings"]["agent_settings"]},
        AGENT_CODE: {run.agent: stored.get(AGENT)},
        TUNING: {run.agent: stored.get(TUNING)},
    }
    if stored.get("sampled_bounds"):
        entry["sampled_bounds"] = stored["sampled_bounds"]
    return _tidied(entry)
