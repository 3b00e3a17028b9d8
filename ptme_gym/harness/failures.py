"""Why evaluations failed, in a form that can be shared."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from ptme_gym.core.sharing import without_folders
from ptme_gym.evaluation.record import Evaluations

# A result keeps so many reasons, each cut to so many characters, and a report shows so many.
_KEPT, _LENGTH, _SHOWN = 10, 300, 3
_NUMBER = re.compile(r"[-+]?\d[\d.]*(?:e[-+]?\d+)?(?![\d.]*\)$)")


def commonest_reasons(evaluations: Evaluations) -> dict[str, int]:
    """How many evaluations failed for each of the commonest reasons."""
    if not evaluations.n_failed:
        return {}
    reasons = Counter(evaluations.reasons.tolist())
    del reasons[""]
    shareable = ({_one_line(without_folders(text)): n} for text, n in reasons.items())
    return dict(_pooled(shareable)[:_KEPT])


def reasons_text(counts: Iterable[Mapping[str, int]]) -> str:
    """The commonest reasons of one run or of several, in a sentence; "" if none is known."""
    parts = [f"{count:,} {reason}" for reason, count in _pooled(counts)]
    lead = "The commonest reasons" if len(parts) > _SHOWN else "Why"
    return f"{lead}: {'; '.join(parts[:_SHOWN])}." if parts else ""


def _pooled(counts: Iterable[Mapping[str, int]]) -> list[tuple[str, int]]:
    """Reasons that differ only in a number, such as a time step, count as the first of them."""
    examples: dict[str, str] = {}
    totals: Counter[str] = Counter()
    for reasons in counts:
        for reason, count in reasons.items():
            totals[examples.setdefault(_NUMBER.sub("0", reason), reason)] += count
    return totals.most_common()


def _one_line(text: str) -> str:
    """A solver's whole log may be in its error. The cause is then at one of its ends."""
    text, half = " ".join(text.split()), _LENGTH // 2
    return text if len(text) <= _LENGTH else f"{text[:half]} ... {text[-half:]}"
