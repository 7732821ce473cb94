"""The measured error of an estimate, and the paper's analysis of it."""
