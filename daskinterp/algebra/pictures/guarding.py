"""The guard: where y departs from the estimate by far more than noise, the estimate gives way to y."""

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.algebra.pictures.blurring import blur
from daskinterp.algebra.pictures.optics import GUARD_SIGMA, Optics
from daskinterp.arrays import Array

# In standard deviations: where it starts to give way, and where it has done so fully.
_FROM, _TO = 4.0, 6.0
_CORRECTION_SIGMA = 0.8


def guard(estimate: Array, y: Array, optics: Optics, channel: int) -> Array | None:
    """Correct one plane of the estimate in place. Gives the variance that this adds, or None if nothing changed."""
    (y_offset, y_spread), (x_offset, x_spread) = (line[:, channel].tolist() for line in (optics.y_line, optics.x_line))
    levels, noise = optics.guard_levels[channel], optics.guard_noise[channel]
    apart = _apart(
        np.ascontiguousarray(y), np.ascontiguousarray(estimate), y_offset, 1 / y_spread, x_offset, 1 / x_spread
    )
    surprise = blur(apart, GUARD_SIGMA)
    at = np.unravel_index(np.flatnonzero(abs(surprise) > _FROM * noise.min()), surprise.shape)
    # An event may be brighter than the estimate, and its noise with it.
    level = (estimate[at] - x_offset) / x_spread
    spread = np.interp(level + np.maximum(surprise[at], 0) / 2, levels, noise)
    fade = np.nan_to_num(np.clip((abs(surprise[at]) / spread - _FROM) / (_TO - _FROM), 0, 1))
    if not fade.any():
        return None
    estimate[at] += x_spread * fade * blur(apart, _CORRECTION_SIGMA)[at]
    added = np.zeros(estimate.shape, np.float32)
    added[at] = fade * (x_spread * spread * GUARD_SIGMA / _CORRECTION_SIGMA) ** 2
    return added


@compiled
def _apart(y: Array, x: Array, y_offset: float, y_scale: float, x_offset: float, x_scale: float) -> Array:
    found = np.empty(y.shape, np.float32)
    for row in range(len(y)):
        observed, estimated, apart = y[row], x[row], found[row]
        for at in range(len(apart)):
            apart[at] = (observed[at] - y_offset) * y_scale - (estimated[at] - x_offset) * x_scale
    return found
