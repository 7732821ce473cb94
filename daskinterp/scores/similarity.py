"""PSNR and SSIM: how like their references some pictures are."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.engine.reading.sources import Source
from daskinterp.model.binding import bind, with_source
from daskinterp.signals.alignment import Axes, match_alphas, match_components, match_samples
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import OBSERVED, Geometry, Input, Term, Values
from daskinterp.workers import active_workers

# The window and the constants of Wang, Bovik, Sheikh and Simoncelli (2004).
_SIGMA, _RADIUS, _K1, _K2 = 1.5, 5, 0.01, 0.03
_ARRAYS_AT_ONCE = 16
# x is bound as the engine's first input.
_X, _ESTIMATE = OBSERVED, Input("estimate")


class DataRange(NamedTuple):
    low: float
    high: float
    source: str  # "type" or "references"

    @property
    def width(self) -> float:
        return self.high - self.low


class Similarity(NamedTuple):
    """NaN where there is nothing to measure."""

    psnr: float = math.nan
    ssim: float = math.nan


def data_range(x: SignalSet) -> DataRange:
    """All that 8 bits hold, by convention. Wider types are seldom filled, so their limits would flatter."""
    if x.array.dtype == np.uint8:
        return DataRange(0.0, 255.0, "type")
    reduction = Reduction(bind(x), [_X], np.arange(len(x)), active_workers(), 16)
    negated_low, high = np.fmax.reduce(reduction.compute("range", _extremes, np.fmax))
    return DataRange(float(-negated_low), float(high), "references")


def similarity(estimate: xr.DataArray, x: SignalSet, rows: Rows, plane: Sequence[str], span: DataRange) -> Similarity:
    """Over all the values that the estimate and these signals of x both have. Complex ones count as magnitudes."""
    if not len(rows) or not span.width > 0:
        return Similarity()
    # Only samples have a halo, and a picture's rows may have been components.
    x = replace(x, sample_dims=tuple(dict.fromkeys([*x.sample_dims, *plane])))
    own = match_samples(SignalSet.wrap(estimate, "the estimate", x.alpha, x.sample_dims), x)
    own = match_components(own, Axes.of(x.array, x.component_dims))
    inputs = with_source(bind(x), _ESTIMATE.name, Source.of(own, x.component_dims), match_alphas(x, own))
    terms = [_X, _ESTIMATE, _LocalSimilarity(tuple(plane), span)]
    reduction = Reduction(replace(inputs, precision=np.dtype(float)), terms, rows, active_workers(), 32)
    squares, values, total, windows = np.sum(
        reduction.compute("similarity", functools.partial(_sums, terms), np.add), axis=0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return Similarity(float(10 * np.log10(span.width**2 * values / squares)), float(total / windows))


@dataclass(frozen=True, eq=False)
class _LocalSimilarity(Term):
    """SSIM at each pixel; NaN where it is missing, or its window crosses the picture's edge."""

    plane: tuple[str, ...]
    span: DataRange

    def spec(self) -> dict[str, Any]:
        return {"ssim": [self.plane, self.span]}

    @property
    def children(self) -> tuple[Term, ...]:
        return _X, _ESTIMATE

    def reach(self, geometry: Geometry, dim: str) -> int:
        return _RADIUS * (dim in self.plane)

    def evaluate(self, values: Values, rows: Rows) -> Array:
        axes = [2 + list(values.geometry.samples).index(dim) for dim in self.plane]
        blur = functools.partial(gaussian_filter, sigma=_SIGMA, radius=_RADIUS, axes=axes)
        # From 0 to 1, so that a large offset does not cancel the variances' digits.
        a, b = ((_real(values(term, rows)) - self.span.low) / self.span.width for term in self.children)
        missing = np.isnan(a + b)
        a[missing] = b[missing] = 0
        weight = np.where(missing, np.nan, blur(1.0 - missing)) if missing.any() else 1.0
        mean_a, mean_b, squares, product = (blur(part) / weight for part in (a, b, a * a + b * b, a * b))
        structure = (2 * (product - mean_a * mean_b) + _K2**2) / (squares - mean_a**2 - mean_b**2 + _K2**2)
        mean_a, mean_b = (mean + self.span.low / self.span.width for mean in (mean_a, mean_b))
        local = structure * (2 * mean_a * mean_b + _K1**2) / (mean_a**2 + mean_b**2 + _K1**2)
        for axis in axes:
            along = np.moveaxis(local, axis, 0)
            along[:_RADIUS] = along[-_RADIUS:] = np.nan
        return local


def _sums(terms: Sequence[Term], block: Block, rows: Rows, box: Box) -> Array:
    """The summed squared error and its count, then the summed SSIM and its count."""
    sums = np.zeros((2, 2))
    for x, estimate, local in _pieces(terms, block, rows, box):
        sums += [(np.nansum(part), np.count_nonzero(~np.isnan(part))) for part in ((x - estimate) ** 2, local)]
    return sums.ravel()


def _extremes(block: Block, rows: Rows, box: Box) -> Array:
    """The least value is negated, so that `fmax` merges both."""
    found = [(-np.fmin.reduce(x, None), np.fmax.reduce(x, None)) for (x,) in _pieces([_X], block, rows, box)]
    return np.fmax.reduce(np.array(found, dtype=float))


def _pieces(terms: Sequence[Term], block: Block, rows: Rows, box: Box) -> Iterator[list[Array]]:
    width = _ARRAYS_AT_ONCE * block.geometry.width(_X)
    signals, *shape = piece_shape(boxes.shape_of(box), width, halo_of(terms, block.geometry))
    for start in range(0, len(rows), signals):
        for piece in boxes.cut(box, shape):
            yield [_real(part) for part in block.values(terms, rows[start : start + signals], piece)]


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values
