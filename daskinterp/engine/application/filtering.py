"""The block kernel of application: estimate = b(alpha) + B(alpha) v."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from daskinterp.algebra.blending import Blend
from daskinterp.algebra.interpolation import signal_filter
from daskinterp.algebra.moments import Moments, block_moments, concatenate, merge
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.band import BAND_PARTS, Band, Scrutiny
from daskinterp.engine.application.folding import folded
from daskinterp.engine.application.shared_moments import SharedMoments
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.groups.filters import Grouping, OwnFilters
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.terms.base import OBSERVED, Geometry, Term, per_component
from daskinterp.terms.shifts import Widened

#: B and b for some of a block's rows, which are given as a slice of them.
Coefficients: TypeAlias = Callable[[Block, Rows, slice], tuple[Array, Array]]

_GUARD_HALO, _NARROW_HALO = 5, 16
_MOST_FOLDED, _WIDEST_FOLDED, _SMALLEST_FOLDED = 4, 32, 64**2


@dataclass(frozen=True, eq=False)
class Filter:
    """All of a fitted filter but its weights, which can be large and so travel apart.

    Columns are the terms' components side by side. Those that were missing throughout the fit are
    left out, and so are the outputs.
    """

    terms: tuple[Term, ...]
    kept: tuple[Array, ...]  # for each term, which of its components are columns
    kept_observed: Array
    kept_outputs: Array
    column_means: Array  # stand in where the user's own term is missing
    intercepts: Array  # (filter, output); for the paper's filter, the means of x
    center: bool
    per_signal: bool  # the paper's filter, whose R comes from each signal
    free_gains: Mapping[tuple[int, int], Array] = field(default_factory=dict)
    has_fallback: bool = False  # each node has a second filter, for alphas far from the nodes
    bounds: Array | None = None  # (2, component of x)
    guarded: bool = False  # the estimate gives way to y wherever that shows an event
    grouping: Grouping | None = None
    band: Band | None = None  # with one, the outputs are each of BAND_PARTS in turn

    @cached_property
    def widths(self) -> list[int]:
        return [int(kept.sum()) for kept in self.kept]

    @cached_property
    def terms_read(self) -> list[Term]:
        terms = [OBSERVED, *self.terms, *(Scrutiny.terms_read(self.band.uncertainty) if self.band else [])]
        terms += self.grouping.terms if self.grouping else ()
        return list(map(Widened(_GUARD_HALO).of, terms)) if self.guarded else terms

    def pieces(self, geometry: Geometry, shape: Sequence[int]) -> tuple[int, ...]:
        width, outputs = sum(self.widths), self.intercepts.shape[1]
        matrix = width * (outputs + width * self.per_signal)
        width = max(self.width_held(shape), outputs * (4 if self.band else 1))
        width += 2 * outputs * (len(self.grouping.centre) + 4) if self.grouping else 0
        halo = halo_of(self.terms, geometry)
        if self._folds(shape) and max(halo) <= _NARROW_HALO:
            halo = (*halo[:-1], shape[-1])  # whole rows lie together in memory, and need no copy
        return piece_shape(shape, width, halo, matrix)

    def width_held(self, shape: Sequence[int]) -> int:
        """The columns of a piece that are in memory together. Pictures are never stacked whole."""
        if not self._folds(shape):
            return sum(self.widths)
        # A wide halo is paid for by every piece, so there they are as large as can be afforded.
        return len(self.kept_outputs) * (4 if any(term.most_scratch for term in self.terms) else 8)

    def blend(self, geometry: Geometry, rows: Rows) -> Blend:
        """Each signal's shares of the nodes' filters."""
        assert geometry.nodes is not None
        points = geometry.alpha.points(rows)
        return geometry.nodes.blend_with_fallback(points) if self.has_fallback else geometry.nodes.blend(points)

    def apply(
        self,
        block: Block,
        rows: Rows,
        box: Box,
        step: int,
        coefficients: Coefficients,
        dtype: np.dtype,
        own: OwnFilters | None,
    ) -> Iterator[Array]:
        """The estimate, as (signal, part, component, *samples), for `step` signals at a time."""
        signals, *shape = self.pieces(block.geometry, boxes.shape_of(box))
        parts = len(BAND_PARTS) if self.band else 1
        for span in self._steps(block, rows, step):
            found = np.empty((span.stop - span.start, parts, len(self.kept_outputs), *boxes.shape_of(box)), dtype)
            found[:, :, ~self.kept_outputs] = np.nan
            with one_blas_thread():
                for (batch,) in boxes.cut((span,), [signals]):
                    weights, intercepts = (part.astype(dtype, copy=False) for part in coefficients(block, rows, batch))
                    for piece in boxes.cut(box, shape):
                        (among,) = boxes.within((batch,), (span,))
                        target = found[among, :, :, *boxes.within(piece, box)]
                        estimate = self._guarded if self.guarded else self._estimate
                        doubt = estimate(block, rows[batch], piece, weights, intercepts, target[:, 0])
                        self._finish(block, rows[batch], piece, target, doubt, own)
            yield found

    def first_pass(self, block: Block, rows: Rows, box: Box, step: int) -> Moments:
        shared = SharedMoments()
        return concatenate([self.moments(block, rows[span], box, shared) for span in self._steps(block, rows, step)])

    def moments(self, block: Block, rows: Rows, box: Box, shared: SharedMoments) -> Moments:
        """The moments of each signal's own columns, for the paper's R."""
        double = np.result_type(self.intercepts, float, *(extract.dtype for extract in block.extracts.values()))
        signals, *shape = self.pieces(block.geometry, boxes.shape_of(box))

        def of_batch(batch: Rows) -> Moments:
            copies = [term.copy_of(block.geometry, batch) for term in self.terms]
            shifted = [int(copy[1][0]) for copy in copies if copy and copy[0] == "y"]
            # Sharing pays only for signals that are large enough to be taken one at a time.
            if signals == 1 and len(shifted) == len(copies) and block.complete and self.kept_observed.all():
                return shared.of(block, shifted, box, double)
            pieces = (self._stack(block, batch, piece, double) for piece in boxes.cut(box, shape))
            return functools.reduce(merge, map(block_moments, pieces))

        with one_blas_thread():
            return concatenate([of_batch(rows[start : start + signals]) for start in range(0, len(rows), signals)])

    def solve(self, geometry: Geometry, transforms: Array, rows: Rows, moments: Moments) -> tuple[Array, Array]:
        """The paper's B and b for signals whose columns have these moments."""
        means = self.blend(geometry, rows).of(self.intercepts)
        with one_blas_thread():
            return signal_filter(transforms, means, moments, self.widths, self.center, self.free_gains)

    def _steps(self, block: Block, rows: Rows, step: int) -> Iterator[slice]:
        for start in range(0, len(rows), step):
            if step < len(rows):
                block.move_to(self.terms_read, rows[start : start + step])
            yield slice(start, min(start + step, len(rows)))

    def _estimate(self, block: Block, rows: Rows, box: Box, weights: Array, intercepts: Array, target: Array) -> None:
        if len(box) < 2 or not self.kept_outputs.all():
            return self._multiply(weights, self._stack(block, rows, box, target.dtype), intercepts, target)
        # Pictures' terms are costly, and those of the near filter or of the fallback often have no weight here.
        by_term = np.split(weights, np.cumsum(self.widths)[:-1], axis=-1)
        used = [number for number, part in enumerate(by_term) if part.any() or not number]
        if not block.complete or target.dtype.kind == "c" or not self._folds(boxes.shape_of(box)):
            weights = np.concatenate([by_term[at] for at in used], axis=-1)
            _, *shape = piece_shape(
                boxes.shape_of(box), len(rows) * weights.shape[-1], halo_of(self.terms, block.geometry)
            )
            for piece in boxes.cut(box, shape):
                stack = self._stack(block, rows, piece, target.dtype, used)
                self._multiply(weights, stack, intercepts, target[:, :, *boxes.within(piece, box)])
            return None
        target[...] = intercepts.reshape(*intercepts.shape, *[1] * len(box))
        folded(block, [self.terms[at] for at in used], [by_term[at] for at in used], rows, box, target)

    def _folds(self, shape: Sequence[int]) -> bool:
        """With many channels or small pictures, one matrix product is quicker."""
        large = len(shape) > 1 and shape[-2] * shape[-1] >= _SMALLEST_FOLDED and not self.per_signal
        few = len(self.kept_outputs) <= _MOST_FOLDED and max(self.widths) <= _WIDEST_FOLDED
        return large and few and all(kept.all() for kept in (*self.kept, self.kept_outputs))

    def _guarded(
        self, block: Block, rows: Rows, box: Box, weights: Array, intercepts: Array, target: Array
    ) -> Array | None:
        """As `_estimate`, but it gives the variance that the guard adds, if any."""
        from daskinterp.algebra.pictures.guarding import guard

        assert block.learned.optics is not None
        grown = boxes.grow(box, [0] * (len(box) - 2) + [_GUARD_HALO] * 2, block.geometry.samples.values())
        estimate, doubt = np.empty((*target.shape[:2], *boxes.shape_of(grown)), target.dtype), None
        self._estimate(block, rows, grown, weights, intercepts, estimate)
        (y,), inside = block.values([OBSERVED], rows, grown), boxes.within(box, grown)
        for at in np.ndindex(estimate.shape[:-2]):
            if (added := guard(estimate[at], y[at], block.learned.optics, at[1])) is not None and self.band:
                doubt = np.zeros(target.shape) if doubt is None else doubt
                doubt[at] = added[inside[-2:]]
        target[...] = estimate[:, :, *inside]
        return doubt

    def _finish(
        self, block: Block, rows: Rows, box: Box, target: Array, doubt: Array | None, own: OwnFilters | None
    ) -> None:
        """Give each group its own filter, add the band, and hold all within the bounds."""
        kept, stated = self.kept_outputs, None
        if own:
            estimate = target[:, 0] if kept.all() else target[:, 0, kept]
            error, untested = own.apply(block, rows, box, estimate)
            if not kept.all():
                target[:, 0, kept] = estimate
            if self.band:
                stated = error * per_component(own.grouping.output_spread**2, estimate), untested > 0.5
        if self.band:
            for part, values in enumerate(
                self.band.around(target[:, 0, kept], self.kept_observed, block, rows, box, doubt, stated), 1
            ):
                target[:, part, kept] = values
        if self.bounds is not None:
            low, high = (per_component(bound, target[:, 0]) for bound in inward(self.bounds, target.dtype))
            np.clip(target[:, :3], low, high, out=target[:, :3])

    def _multiply(self, weights: Array, stack: Array, intercepts: Array, target: Array) -> None:
        in_place = target.ndim == 3 and self.kept_outputs.all()
        values = np.matmul(weights, stack, out=target if in_place else None)
        values += intercepts[..., None]
        if not in_place:
            target[:, self.kept_outputs] = values.reshape(*values.shape[:2], *target.shape[2:])

    def _stack(self, block: Block, rows: Rows, box: Box, dtype: np.dtype, used: Sequence[int] = ()) -> Array:
        """The columns of all terms, or the `used`. A sample is all NaN where its own y is missing, else all finite."""
        used = used or range(len(self.terms))
        parts = block.values_to_stack([self.terms[at] for at in used], rows, box)
        parts = [part if self.kept[at].all() else part[:, self.kept[at]] for part, at in zip(parts, used, strict=True)]
        stack = block.stack(parts, dtype)
        if not block.complete:
            means = self.column_means[np.isin(np.repeat(np.arange(len(self.terms)), self.widths), used)]
            np.copyto(stack, means[:, None].astype(dtype), where=np.isnan(stack))
            (own,) = block.values([OBSERVED], rows, box)
            missing = np.isnan(own[:, self.kept_observed]).any(axis=1)
            np.copyto(stack, np.nan, where=missing.reshape(len(rows), 1, -1))
        return stack


def inward(bounds: Array, dtype: np.dtype) -> Array:
    """The bounds in the estimate's precision, rounded inward."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(dtype)
    outside = np.array([rounded[0] < bounds[0], rounded[1] > bounds[1]])
    return np.where(outside, np.nextafter(rounded, rounded[::-1]), rounded)
