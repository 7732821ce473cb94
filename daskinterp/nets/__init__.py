"""Choosing the few alphas at which to take a reference."""
