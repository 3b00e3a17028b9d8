"""Policies: their kinds, and how they are fitted and exported."""
