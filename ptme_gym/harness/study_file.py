"""``study.json``: what a study's runs have in common, and what may be added to them."""

from pathlib import Path
from typing import Any

from ptme_gym.core import files
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import results
from ptme_gym.harness.fingerprint import (
    AGENT,
    FITNESS,
    can_tell,
    definition,
    fingerprint,
    is_edited,
)
from ptme_gym.harness.loading import AGENT_CODE, AGENTS, TUNING, Entry, read_results
from ptme_gym.harness.lookup import Contender, require_distinct
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.reuse import edited
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import describe, has_evaluations, n_evaluations
from ptme_gym.problem.problem import Problem


class StudyFile:
    """A folder's entries with more added. Nothing is written before ``write``.

    A problem or an agent without any evaluation may still change in every way.

    Args:
        study: The folder that the user knows the study by. Its trials have one of their own.
        accepts_edits: Whether the user has said that the evaluations still hold.
    """

    def __init__(self, folder: Path, study: Path, accepts_edits: bool) -> None:
        results.require_no_other_results(folder, results.STUDY)
        self._folder = folder
        self._study = study
        self._accepts_edits = accepts_edits
        is_begun = (folder / results.STUDY).exists()
        self.entries: dict[str, Entry] = read_results(folder).problems if is_begun else {}
        #: The problems whose evaluations are reused although an edit would not have shown.
        self.unchecked: list[str] = []

    def add_problem(self, problem: Problem, options: RunOptions) -> None:
        """Refuse a problem that differs from the folder's. A budget that no run passed will do."""
        env, settings, fitness = problem.name, describe(problem, options), definition(problem)
        entry = self.entries.get(env)
        if entry and not self._has_evaluations(env, "*"):
            entry = {part: entry[part] for part in (AGENTS, AGENT_CODE, TUNING)}
        elif entry:
            budget = entry["settings"]["budget"]
            fits = budget <= options.budget or self._most_spent(env) <= options.budget
            allowed = entry["settings"] | {"budget": options.budget if fits else budget}
            results.require_same_settings(self._study, allowed, settings)
            if not self._accepts_edits and is_edited(fitness, entry[FITNESS]):
                raise edited(f"The fitness of {env}", self._study)
            if not can_tell(entry[FITNESS]):
                self.unchecked.append(env)
            if earlier := {*entry.pop("earlier_budgets", ()), budget} - {options.budget}:
                entry["earlier_budgets"] = sorted(earlier)
        entry = self.entries[env] = entry or {AGENTS: {}, AGENT_CODE: {}, TUNING: {}}
        entry["settings"] = settings
        entry["task_units"] = problem.task_bounds.units
        entry[FITNESS] = fingerprint(fitness, entry.get(FITNESS))
        require_distinct("problem", list(self.entries), "Choose another name.")

    def add_agent(self, env: str, contender: Contender, settings: dict[str, Any] | None) -> None:
        """Refuse an agent that differs from the folder's. Before tuning, it has no settings."""
        entry, name = self.entries[env], contender.name
        if name in entry[AGENTS] and self._has_evaluations(env, folder_name(name)):
            stored = {**entry[AGENTS][name], TUNING: entry[TUNING].get(name)}
            ours = {**(settings or entry[AGENTS][name]), TUNING: contender.tuning}
            results.require_same_settings(self._study, {name: stored}, {name: ours})
            code = entry[AGENT_CODE].get(name)
            if settings and not self._accepts_edits and is_edited(contender.definition, code):
                mend = f"give it another name, or delete the folder {folder_name(name)} in there"
                mend = mend if self._folder == self._study else "choose another output folder"
                raise edited(f"The agent {name}", self._study, mend)
        else:
            code = None
        entry[AGENTS][name] = settings
        entry[AGENT_CODE][name] = fingerprint(contender.definition, code)
        entry[TUNING][name] = contender.tuning
        require_distinct("agent", list(entry[AGENTS]), "Choose another name.")

    def notes(self, env: str, agent: str) -> dict[str, Any]:
        """What a run's own ``run.json`` repeats, so that the run can be copied to another study."""
        entry = self.entries[env]
        return {
            FITNESS: entry[FITNESS],
            AGENT: entry[AGENT_CODE][agent],
            TUNING: entry[TUNING][agent],
            "sampled_bounds": entry.get("sampled_bounds"),
        }

    def note_state(self, plan: Plan, state: dict[str, set[str]]) -> None:
        """Store what a run's copies of the fitness and of the agent changed in themselves."""
        entry = self.entries[plan.problem.name]
        homes = {FITNESS: (entry, FITNESS), AGENT: (entry[AGENT_CODE], plan.contender.name)}
        for key, places in state.items():
            home, name = homes[key]
            if not places <= set(home[name]["state"]):
                home[name] = fingerprint(plan.definitions[key], home[name], places)
                self.write()

    def write(self) -> None:
        """Write the file. Hold the folder's lock."""
        files.write_json(self._folder / results.STUDY, "study", {"problems": self.entries})

    def _most_spent(self, env: str) -> int:
        return max(map(n_evaluations, self._folder.glob(f"{folder_name(env)}/*/seed-*")))

    def _has_evaluations(self, env: str, agent: str) -> bool:
        return any(map(has_evaluations, self._folder.glob(f"{folder_name(env)}/{agent}/seed-*")))
