"""Describing, starting and checking the workers that a run uses."""
