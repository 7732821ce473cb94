"""Choosing terms and penalties by held-out error, from moments alone."""
