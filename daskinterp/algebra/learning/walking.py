"""The compiled walk down trees."""

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.arrays import Array

_IN_CACHE = 1024


@compiled
def add_leaves(features: Array, roots: Array, feature: Array, value: Array, right: Array, total: Array) -> None:
    """Add to `total` the leaf that each sample of (sample, feature) reaches in each tree."""
    for start in range(0, len(features), _IN_CACHE):
        for root in roots:
            for sample in range(start, min(start + _IN_CACHE, len(features))):
                # Unsigned, so that no index is checked for being negative.
                at, row = np.uint64(root), np.uint64(sample)
                while feature[at] >= 0:
                    above = features[row, np.uint64(feature[at])] > value[at]
                    at = np.uint64(right[at]) if above else at + np.uint64(1)
                total[row] += value[at]
