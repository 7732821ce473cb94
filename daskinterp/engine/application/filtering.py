"""The block kernel of application: estimate = b(alpha) + B(alpha) v."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from daskinterp.algebra.moments import Moments, block_moments, concatenate, merge
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.band import BAND_PARTS
from daskinterp.engine.application.filter import GUARD_HALO, Filter
from daskinterp.engine.application.folding import folded
from daskinterp.engine.application.shared_moments import SharedMoments
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.groups.filters import BatchFilters, OwnFilters
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.terms.base import OBSERVED, per_component

#: B and b for some of a block's rows, which are given as a slice of them.
Coefficients: TypeAlias = Callable[[Block, Rows, slice], tuple[Array, Array]]


def filtered(
    filter: Filter,
    block: Block,
    rows: Rows,
    box: Box,
    step: int,
    coefficients: Coefficients,
    dtype: np.dtype,
    own: OwnFilters | None,
) -> Iterator[Array]:
    """The estimate, as (signal, part, component, *samples), for `step` signals at a time."""
    signals, *shape = filter.pieces(block.geometry, boxes.shape_of(box))
    parts = len(BAND_PARTS) if filter.band else 1
    for span in _steps(filter, block, rows, step):
        found = np.empty((span.stop - span.start, parts, len(filter.kept_outputs), *boxes.shape_of(box)), dtype)
        found[:, :, ~filter.kept_outputs] = np.nan
        with one_blas_thread():
            for (batch,) in boxes.cut((span,), [signals]):
                weights, intercepts = (part.astype(dtype, copy=False) for part in coefficients(block, rows, batch))
                of_groups = own.at(block.geometry, rows[batch]) if own else None
                for piece in boxes.cut(box, shape):
                    (among,) = boxes.within((batch,), (span,))
                    target = found[among, :, :, *boxes.within(piece, box)]
                    estimate = _guarded if filter.guarded else _estimate
                    doubt = estimate(filter, block, rows[batch], piece, weights, intercepts, target[:, 0])
                    _finish(filter, block, rows[batch], piece, target, doubt, of_groups)
        yield found


def first_pass(filter: Filter, block: Block, rows: Rows, box: Box, step: int) -> Moments:
    shared = SharedMoments()
    return concatenate(
        [signal_moments(filter, block, rows[span], box, shared) for span in _steps(filter, block, rows, step)]
    )


def signal_moments(filter: Filter, block: Block, rows: Rows, box: Box, shared: SharedMoments) -> Moments:
    """The moments of each signal's own columns, for the paper's R."""
    double = np.result_type(filter.intercepts, float, *(extract.dtype for extract in block.extracts.values()))
    signals, *shape = filter.pieces(block.geometry, boxes.shape_of(box))

    def of_batch(batch: Rows) -> Moments:
        copies = [term.copy_of(block.geometry, batch) for term in filter.terms]
        shifted = [int(copy[1][0]) for copy in copies if copy and copy[0] == "y"]
        # Sharing pays only for signals that are large enough to be taken one at a time.
        if signals == 1 and len(shifted) == len(copies) and block.complete and filter.kept_observed.all():
            return shared.of(block, shifted, box, double)
        pieces = (_stack(filter, block, batch, piece, double) for piece in boxes.cut(box, shape))
        return functools.reduce(merge, map(block_moments, pieces))

    with one_blas_thread():
        return concatenate([of_batch(rows[start : start + signals]) for start in range(0, len(rows), signals)])


def _steps(filter: Filter, block: Block, rows: Rows, step: int) -> Iterator[slice]:
    for start in range(0, len(rows), step):
        if step < len(rows):
            block.move_to(filter.terms_read, rows[start : start + step])
        yield slice(start, min(start + step, len(rows)))


def _estimate(
    filter: Filter, block: Block, rows: Rows, box: Box, weights: Array, intercepts: Array, target: Array
) -> None:
    if len(box) < 2 or not filter.kept_outputs.all():
        return _multiply(filter, weights, _stack(filter, block, rows, box, target.dtype), intercepts, target)
    # Pictures' terms are costly, and those of the near filter or of the fallback often have no weight here.
    by_term = np.split(weights, np.cumsum(filter.widths)[:-1], axis=-1)
    used = [number for number, part in enumerate(by_term) if part.any() or not number]
    if not block.complete or target.dtype.kind == "c" or not filter.folds(boxes.shape_of(box)):
        weights = np.concatenate([by_term[at] for at in used], axis=-1)
        _, *shape = piece_shape(
            boxes.shape_of(box), len(rows) * weights.shape[-1], halo_of(filter.terms, block.geometry)
        )
        for piece in boxes.cut(box, shape):
            stack = _stack(filter, block, rows, piece, target.dtype, used)
            _multiply(filter, weights, stack, intercepts, target[:, :, *boxes.within(piece, box)])
        return None
    intercepts = intercepts.reshape(*intercepts.shape, *[1] * len(box))
    if list(filter.widths) == [1] and not any(halo_of(filter.terms, block.geometry)):
        # A gain and an offset leave nothing to fold, and need no compiled code.
        (values,) = block.values_to_stack(filter.terms, rows, box)
        np.multiply(values, weights.reshape(*weights.shape[:2], *[1] * len(box)), out=target, dtype=target.dtype)
        target += intercepts
        return None
    target[...] = intercepts
    folded(block, [filter.terms[at] for at in used], [by_term[at] for at in used], rows, box, target)


def _guarded(
    filter: Filter, block: Block, rows: Rows, box: Box, weights: Array, intercepts: Array, target: Array
) -> Array | None:
    """As `_estimate`, but it gives the variance that the guard adds, if any."""
    from daskinterp.algebra.pictures.guarding import guard

    assert block.learned.optics is not None
    grown = boxes.grow(box, [0] * (len(box) - 2) + [GUARD_HALO] * 2, block.geometry.samples.values())
    estimate, doubt = np.empty((*target.shape[:2], *boxes.shape_of(grown)), target.dtype), None
    _estimate(filter, block, rows, grown, weights, intercepts, estimate)
    (y,), inside = block.values([OBSERVED], rows, grown), boxes.within(box, grown)
    for at in np.ndindex(estimate.shape[:-2]):
        if (added := guard(estimate[at], y[at], block.learned.optics, at[1])) is not None and filter.band:
            doubt = np.zeros(target.shape) if doubt is None else doubt
            doubt[at] = added[inside[-2:]]
    target[...] = estimate[:, :, *inside]
    return doubt


def _finish(
    filter: Filter, block: Block, rows: Rows, box: Box, target: Array, doubt: Array | None, own: BatchFilters | None
) -> None:
    """Give each group its own filter, add the band, and hold all within the bounds."""
    kept, stated = filter.kept_outputs, None
    if own:
        estimate = target[:, 0] if kept.all() else target[:, 0, kept]
        error, untested = own.apply(block, rows, box, estimate)
        if not kept.all():
            target[:, 0, kept] = estimate
        if filter.band:
            stated = error * per_component(own.grouping.output_spread**2, estimate), untested > 0.5
    if filter.band:
        for part, values in enumerate(
            filter.band.around(target[:, 0, kept], filter.kept_observed, block, rows, box, doubt, stated), 1
        ):
            target[:, part, kept] = values
    if filter.bounds is not None:
        low, high = (per_component(bound, target[:, 0]) for bound in inward(filter.bounds, target.dtype))
        np.clip(target[:, :3], low, high, out=target[:, :3])


def _multiply(filter: Filter, weights: Array, stack: Array, intercepts: Array, target: Array) -> None:
    in_place = target.ndim == 3 and filter.kept_outputs.all()
    values = np.matmul(weights, stack, out=target if in_place else None)
    values += intercepts[..., None]
    if not in_place:
        target[:, filter.kept_outputs] = values.reshape(*values.shape[:2], *target.shape[2:])


def _stack(filter: Filter, block: Block, rows: Rows, box: Box, dtype: np.dtype, used: Sequence[int] = ()) -> Array:
    """The columns of all terms, or the `used`. A sample is all NaN where its own y is missing, else all finite."""
    used = used or range(len(filter.terms))
    parts = block.values_to_stack([filter.terms[at] for at in used], rows, box)
    parts = [part if filter.kept[at].all() else part[:, filter.kept[at]] for part, at in zip(parts, used, strict=True)]
    stack = block.stack(parts, dtype)
    if not block.complete:
        means = filter.column_means[np.isin(np.repeat(np.arange(len(filter.terms)), filter.widths), used)]
        np.copyto(stack, means[:, None].astype(dtype), where=np.isnan(stack))
        (own,) = block.values([OBSERVED], rows, box)
        missing = np.isnan(own[:, filter.kept_observed]).any(axis=1)
        np.copyto(stack, np.nan, where=missing.reshape(len(rows), 1, -1))
    return stack


def inward(bounds: Array, dtype: np.dtype) -> Array:
    """The bounds in the estimate's precision, rounded inward."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(dtype)
    outside = np.array([rounded[0] < bounds[0], rounded[1] > bounds[1]])
    return np.where(outside, np.nextafter(rounded, rounded[::-1]), rounded)
