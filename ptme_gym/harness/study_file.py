"""``study.json``: what a study's runs have in common, and what may be added to them."""

from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import folder_name
from ptme_gym.harness import results
from ptme_gym.harness.fingerprint import (
    AGENT,
    FITNESS,
    ONLY_CODE,
    Fingerprint,
    can_tell,
    definition,
    fingerprint,
    is_edited,
    joined,
)
from ptme_gym.harness.loading import AGENT_CODE, AGENTS, TUNING, Entry, read_results
from ptme_gym.harness.lookup import Contender, require_distinct
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.reuse import edited
from ptme_gym.harness.run import Plan
from ptme_gym.harness.run_folder import has_evaluations, how_to_reuse, n_evaluations, settings_of
from ptme_gym.problem.problem import Problem


class Origin(NamedTuple):
    """The study that the user knows some runs by, and the edits that they have said do no harm."""

    #: Its trials, and a copy that is being checked, lie in another folder.
    study: Path
    accepts_fitness: bool = False
    #: The name of the folder of an agent whose edit changes nothing.
    accepts_agent: str | None = None


class ChangedAgent(UsageError):
    """An agent is not the one that made a study's runs of its name."""

    def __init__(self, agent: str, study: Path, how: str, otherwise: str) -> None:
        super().__init__(
            f"The agent {agent} has changed since its runs in {study} were made: {how}. To run it "
            f"anew and keep the other agents' runs, name a new folder as out (--out) and pass "
            f"{how_to_reuse(study)}. {otherwise}"
        )
        self.agent = agent


def require_same_agent(agent: str, study: Path, stored: Entry, new: Entry) -> None:
    """Refuse other settings than those of an agent's runs, and name each difference."""
    if found := results.settings_diff(stored, new):
        raise ChangedAgent(agent, study, found, "To go on with its runs, use the same settings.")


class StudyFile:
    """A folder's entries with more added. Nothing is written before ``write``.

    A problem or an agent without any evaluation may still change in every way.
    """

    def __init__(self, folder: Path, origin: Origin) -> None:
        results.require_no_other_results(folder, results.STUDY)
        self._folder = folder
        self._origin = origin
        is_begun = (folder / results.STUDY).exists()
        self.entries: dict[str, Entry] = read_results(folder).problems if is_begun else {}
        #: The problems whose evaluations are reused although an edit would not have shown.
        self.unchecked: list[str] = []

    def add_problem(self, problem: Problem, options: RunOptions) -> None:
        """Refuse a problem that differs from the folder's. A budget that no run passed will do."""
        env, settings, fitness = problem.name, settings_of(problem, options), definition(problem)
        entry = self.entries.get(env)
        if entry and not self._has_evaluations(env, "*"):
            entry = {part: entry[part] for part in (AGENTS, AGENT_CODE, TUNING)}
        elif entry:
            budget = entry["settings"]["budget"]
            fits = budget <= options.budget or self._most_spent(env) <= options.budget
            allowed = entry["settings"] | {"budget": options.budget if fits else budget}
            results.require_same_settings(self._origin.study, allowed, settings)
            if not self._origin.accepts_fitness and is_edited(fitness, entry[FITNESS]):
                refusal = edited(f"The fitness of {env}", self._origin.study)
                raise UsageError(f"{refusal} That must then be the output folder too.")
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
        entry, name, study = self.entries[env], contender.name, self._origin.study
        known_as, only_code = contender.trial_of or name, not contender.definition[1]
        has_runs = self._has_runs(env, name)
        own = entry[AGENT_CODE].get(name) if has_runs and settings else None
        code = reduce(joined, self._code_anywhere(name) if only_code else (), own)
        is_accepted = self._origin.accepts_agent == folder_name(known_as)
        if not is_accepted and is_edited(contender.definition, code):
            runs = how_to_reuse(results.run_folder(study, env, known_as, 0).parent)
            raise ChangedAgent(
                known_as,
                study,
                "its code differs, or a value that it uses",
                f"Only if the edit changes none of its results, pool both versions with {runs}.",
            )
        if has_runs:
            stored = {**entry[AGENTS][name], TUNING: entry[TUNING].get(name)}
            ours = {**(settings or entry[AGENTS][name]), TUNING: contender.tuning}
            require_same_agent(known_as, study, {name: stored}, {name: ours})
        entry[AGENTS][name] = settings
        entry[AGENT_CODE][name] = fingerprint(contender.definition, code) | {ONLY_CODE: only_code}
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
                home[name] = home[name] | fingerprint(plan.definitions[key], home[name], places)
                self.write()

    def write(self) -> None:
        """Write the file. Hold the folder's lock."""
        files.write_json(self._folder / results.STUDY, "study", {"problems": self.entries})

    def _code_anywhere(self, agent: str) -> list[Fingerprint]:
        """The fingerprints of an agent's runs on all problems, where they hold no setting."""
        found = {env: entry[AGENT_CODE].get(agent) or {} for env, entry in self.entries.items()}
        return [
            code
            for env, code in found.items()
            if code.get(ONLY_CODE) and self._has_runs(env, agent)
        ]

    def _has_runs(self, env: str, agent: str) -> bool:
        return agent in self.entries[env][AGENTS] and self._has_evaluations(env, folder_name(agent))

    def _most_spent(self, env: str) -> int:
        return max(map(n_evaluations, self._folder.glob(f"{folder_name(env)}/*/seed-*")))

    def _has_evaluations(self, env: str, agent: str) -> bool:
        return any(map(has_evaluations, self._folder.glob(f"{folder_name(env)}/{agent}/seed-*")))
