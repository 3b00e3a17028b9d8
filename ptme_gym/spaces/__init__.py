"""Boxes of tasks and solutions: their bounds, their Gymnasium spaces and their cells."""
