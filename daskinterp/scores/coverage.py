"""How many of the references an interval holds."""

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block, piece_shape
from daskinterp.engine.reading.sources import Source
from daskinterp.model.binding import bind, with_source
from daskinterp.signals.alignment import Axes, match_alphas, match_components, match_samples
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import OBSERVED, Input
from daskinterp.workers import active_workers

_TERMS = [OBSERVED, Input("lower"), Input("upper")]


def coverage(lower: xr.DataArray, upper: xr.DataArray, x: SignalSet, rows: Rows) -> float | None:
    """The share of the values of these signals of x that lie within the bounds; None if none can be compared."""
    inputs, components = bind(x), Axes.of(x.array, x.component_dims)
    for name, array in (("lower", lower), ("upper", upper)):
        bound = match_components(match_samples(SignalSet.wrap(array, name, x.alpha, x.sample_dims), x), components)
        inputs = with_source(inputs, name, Source.of(bound, x.component_dims), match_alphas(x, bound))
    if not len(rows):
        return None
    inside, compared = np.sum(
        Reduction(inputs, _TERMS, rows, active_workers(), 16).compute("coverage", _count, np.add), axis=0
    )
    return float(inside / compared) if compared else None


def _count(block: Block, rows: Rows, box: Box) -> Array:
    signals, *shape = piece_shape(boxes.shape_of(box), 3 * block.geometry.width(OBSERVED), [0] * len(box))
    counts = np.zeros(2, np.int64)
    for start in range(0, len(rows), signals):
        for piece in boxes.cut(box, shape):
            x, lower, upper = block.values(_TERMS, rows[start : start + signals], piece)
            counts += np.count_nonzero((lower <= x) & (x <= upper)), np.count_nonzero(~np.isnan(x + lower))
    return counts
