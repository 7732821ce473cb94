"""Readers, and writers that never leave a half-written result in place."""
