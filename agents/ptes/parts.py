"""The switches of the ablation in ``benchmarks/ptes_ablation.py``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """Which refinements are on. benchmarks/ablations.md explains each, and has its gain."""

    centred_opening: bool = True
    high_degrees: bool = True
    relevance: bool = True
    breakthroughs: bool = True
    revisits: bool = True
    stragglers: bool = True
    rank_one: bool = True
    persistence: bool = True
    drift: bool = True
    average: bool = True
    integers: bool = True
    modes: bool = True
