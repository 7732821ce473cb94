"""Reductions over samples, each stated as chunk, combine and finalize."""
