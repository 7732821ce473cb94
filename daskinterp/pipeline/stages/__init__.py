"""The stages of a run, and whether the result of each is up to date."""
