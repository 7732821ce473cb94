"""What filters that must last far from the nodes have in common."""

import numpy as np

from daskinterp.arrays import Array

#: The variance of a sensor's slow offset to allow for, over its own, for each unit of unexplained share of x.
DRIFT = 0.07


def drift_penalty(sensor_of: Array, scale: Array) -> Array:
    """The matrix P for which w P w is the error that a unit offset of each sensor would cause.

    The weights w are for columns multiplied by `scale`. A ridge alone lets a filter dodge its penalty,
    by spreading one sensor's weight over that sensor's shifts and smoothings.
    """
    same = (sensor_of[:, None] == sensor_of) & (sensor_of >= 0)
    gain = scale / np.where(same, scale, scale[:, None]).min(axis=1, initial=np.inf)
    return same * np.outer(gain, gain)


def contiguous_parts(counts: Array, parts: int) -> Array:
    """For each entry, which of some runs with about equally many samples it falls in."""
    if (counts > 0).sum() <= parts:
        return np.maximum(np.cumsum(counts > 0) - 1, 0)
    middles = (np.cumsum(counts) - counts / 2) / counts.sum()
    return np.minimum(middles * parts, parts - 1).astype(int)
