"""Agents by name, runs, studies and their statistics."""
