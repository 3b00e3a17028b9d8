"""Calling a fitness, here or elsewhere, catching its failures, and recording what it gave."""
