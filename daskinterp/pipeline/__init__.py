"""Configuration, stages, resume and clusters."""
