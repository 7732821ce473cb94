"""Columns that were too quiet for their weights to be learned: a rain gauge on dry days."""

import numpy as np

from daskinterp.algebra.inverse import rescale, solve_ridge, unit_scale
from daskinterp.algebra.moments import Marginals, Moments, adjoint
from daskinterp.arrays import Array

_LEAST_RATIO = 10
_SIGNIFICANT = 4.0**2


def quiet_columns(moments: Moments, usual: Array) -> Array:
    """Those whose weight's sampling error would add a tenth to the error, once they vary as is `usual`."""
    return usual > moments.variance[: len(usual)] * max(_LEAST_RATIO, float(moments.count) / 10)


def uninformative(moments: Moments, usual: Array, columns: Array) -> Array:
    """Which of `columns` are quiet, and explain no more than chance of what the others leave of x."""
    quiet = quiet_columns(moments, usual)[columns]
    if not quiet.any() or isinstance(moments, Marginals):
        return quiet
    covariance = rescale(moments.covariance, unit_scale(moments, center=True))
    loud, asked = columns[~quiet], np.concatenate([columns[quiet], np.arange(len(usual), len(covariance))])
    left = covariance[np.ix_(asked, asked)]
    if len(loud):
        cross = covariance[np.ix_(asked, loud)]
        left = left - solve_ridge(covariance[np.ix_(loud, loud)], cross, 0.0) @ adjoint(cross)
    count, variance = quiet.sum(), np.maximum(np.diagonal(left).real, 0)
    chance = np.outer(variance[:count], variance[count:]) / max(float(moments.count) - len(loud), 1)
    quiet[quiet] = (abs(left[:count, count:]) ** 2 <= _SIGNIFICANT * chance).all(axis=1)
    return quiet
