"""Fits that are too wide for the calling process: solved on the workers, from tiles or in sample space."""
