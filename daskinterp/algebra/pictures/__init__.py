"""Compiled work on planes of pixels: blurring, finding motion, merging along it, and filtering by class."""
