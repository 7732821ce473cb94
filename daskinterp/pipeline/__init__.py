"""A batch job, from its file to an output folder that is up to date."""
