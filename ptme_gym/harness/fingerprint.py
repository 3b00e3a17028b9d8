"""Tell an edited fitness or agent from the one that made some results, without calling it.

It is its code and every value that the code can reach, but for its *state*: the values that it was
seen to change itself, such as a counter or a cache. One digest covers them all, so that a stored
fingerprint gives away no name, and no value can be guessed by itself.
"""

import hashlib
import sys
from collections import deque
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from ptme_gym.core.version import __version__
from ptme_gym.harness.parts import PLAIN, folder_of, taken_apart
from ptme_gym.problem.problem import Problem

#: ``digests`` has one for each form that it was seen in, and ``state`` the places of its state.
Fingerprint = dict[str, Any]
#: The keys under which files keep a problem's fingerprint, and an agent's.
FITNESS, AGENT = "fingerprint", "agent_fingerprint"
#: Marks an agent's fingerprint that holds no setting, and so must be the same on every problem.
ONLY_CODE = "only_code"

# Another Python compiles the same source to other code, and another release has other objects.
_MADE_BY = f"{sys.implementation.cache_tag} {__version__}"


class _Part(NamedTuple):
    holder: str
    content: str
    #: Where it was met first. Only there are the parts that it holds listed.
    first_place: str


def definition(problem: Problem) -> tuple[Any, Any]:
    """What to take a problem's fingerprint of. All else about it is compared as a setting."""
    bounds = problem.fitness_bounds
    return problem.fitness_function, bounds if callable(bounds) else None


def fingerprint(
    thing: Any, earlier: Fingerprint | None = None, state: Iterable[str] = ()
) -> Fingerprint:
    """That of a function, class or object, which is known to be the one of ``earlier``."""
    known = earlier if earlier and can_tell(earlier) else {"state": [], "digests": []}
    state = sorted({*known["state"], *state})
    digests = dict.fromkeys([*known["digests"], _digest(_parts(thing, set(state)))])
    return {"made_by": _MADE_BY, "state": state, "digests": list(digests)}


def can_tell(stored: Fingerprint | None) -> bool:
    """Whether a stored fingerprint would show an edit to this Python and this release."""
    return bool(stored and stored.get("made_by") == _MADE_BY)


def is_edited(thing: Any, stored: Fingerprint | None) -> bool:
    """Whether it is known not to be the one of a stored fingerprint."""
    if not (stored and can_tell(stored)):
        return False
    forms = (_digest(_parts(thing, left_out)) for left_out in (set(stored["state"]), ()))
    return not any(form in stored["digests"] for form in forms)


def differ(first: Fingerprint | None, second: Fingerprint | None) -> bool:
    """Whether two stored fingerprints are known not to be of the same thing."""
    if not (first and second and "made_by" in first and first["made_by"] == second.get("made_by")):
        return False
    return set(first["digests"]).isdisjoint(second["digests"])


def joined(first: Fingerprint | None, second: Fingerprint | None) -> Fingerprint | None:
    """One for two that do not ``differ``. That of an earlier release counts as none."""
    known = [one for one in (first, second) if one and "made_by" in one]
    if len(known) < 2 or known[0]["made_by"] != known[1]["made_by"]:
        return known[0] if known else None
    digests = dict.fromkeys([*known[0]["digests"], *known[1]["digests"]])
    return known[0] | {"digests": list(digests)}


class Watch:
    """Finds the state of something that is about to run."""

    def __init__(self, thing: Any) -> None:
        self._thing = thing
        self._before = _parts(thing, ())

    def state(self) -> set[str]:
        """The places of the outermost parts that have changed, come or gone since."""
        before, now = self._before, _parts(self._thing, ())
        both = before.keys() & now.keys()

        def has_changed(place: str) -> bool:
            if place not in both or before[place].content != now[place].content:
                return True
            firsts = {before[place].first_place, now[place].first_place}
            return len(firsts) > 1 and firsts <= both  # it holds another of the same objects

        return {
            place
            for place, part in (before | now).items()
            if part.holder in both
            and before[part.holder] == now[part.holder]
            and has_changed(place)
        }


def _parts(whole: Any, left_out: Collection[str]) -> dict[str, _Part]:
    """All parts by their places. A place is a digest of the way there, its code included."""
    parts, home = {}, None
    met: dict[int, tuple[str, str, Any]] = {}  # holding the things keeps their ids apart
    waiting = deque([("", "whole", whole)])
    while waiting:
        holder, place, thing = waiting.popleft()
        if id(thing) in met:
            parts[place] = _Part(holder, *met[id(thing)][:2])
            continue
        try:
            is_value = issubclass(type(thing), (*PLAIN, tuple, frozenset))
            home = home or (None if is_value else folder_of(thing))
            own, held = taken_apart(thing, home)
        except Exception:  # pickle could not copy it either
            own, held = "unreadable", {}
        content = _digest(own)
        parts[place] = _Part(holder, content, place)
        if held and not is_value:  # whether equal values are one object is Python's choice
            met[id(thing)] = content, place, thing
        places = ((_digest((place, content, name)), part) for name, part in held.items())
        waiting.extend((place, at, part) for at, part in places if at not in left_out)
    return parts


def _digest(content: Any) -> str:
    return hashlib.blake2b(ascii(content).encode(), digest_size=12).hexdigest()
