"""A filter for each group, as a regression on the shared filter's estimate and on a few terms."""
