"""What a task must know of a fitted filter, and the sizes in which it is applied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from daskinterp.algebra.blending import Blend
from daskinterp.algebra.interpolation import signal_filter
from daskinterp.algebra.moments import Moments
from daskinterp.arrays import Array, Rows
from daskinterp.engine.application.band import Band, Scrutiny
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.groups.filters import Grouping
from daskinterp.engine.reading.block import halo_of, piece_shape
from daskinterp.terms.base import OBSERVED, Geometry, Term
from daskinterp.terms.shifts import Widened

GUARD_HALO, _NARROW_HALO = 5, 16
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
        return list(map(Widened(GUARD_HALO).of, terms)) if self.guarded else terms

    def pieces(self, geometry: Geometry, shape: Sequence[int]) -> tuple[int, ...]:
        width, outputs = sum(self.widths), self.intercepts.shape[1]
        matrix = width * (outputs + width * self.per_signal)
        width = max(self.width_held(shape), outputs * (4 if self.band else 1))
        width += 2 * outputs * (len(self.grouping.centre) + 4) if self.grouping else 0
        halo = halo_of(self.terms, geometry)
        if self.folds(shape) and max(halo) <= _NARROW_HALO:
            halo = (*halo[:-1], shape[-1])  # whole rows lie together in memory, and need no copy
        return piece_shape(shape, width, halo, matrix)

    def width_held(self, shape: Sequence[int]) -> int:
        """The columns of a piece that are in memory together. Pictures are never stacked whole."""
        if not self.folds(shape):
            return sum(self.widths)
        # A wide halo is paid for by every piece, so there they are as large as can be afforded.
        return len(self.kept_outputs) * (4 if any(term.most_scratch for term in self.terms) else 8)

    def blend(self, geometry: Geometry, rows: Rows) -> Blend:
        """Each signal's shares of the nodes' filters."""
        assert geometry.nodes is not None
        points = geometry.alpha.points(rows)
        return geometry.nodes.blend_with_fallback(points) if self.has_fallback else geometry.nodes.blend(points)

    def solve(self, geometry: Geometry, transforms: Array, rows: Rows, moments: Moments) -> tuple[Array, Array]:
        """The paper's B and b for signals whose columns have these moments."""
        means = self.blend(geometry, rows).of(self.intercepts)
        with one_blas_thread():
            return signal_filter(transforms, means, moments, self.widths, self.center, self.free_gains)

    def folds(self, shape: Sequence[int]) -> bool:
        """With many channels or small pictures, one matrix product is quicker."""
        large = len(shape) > 1 and shape[-2] * shape[-1] >= _SMALLEST_FOLDED and not self.per_signal
        few = len(self.kept_outputs) <= _MOST_FOLDED and max(self.widths) <= _WIDEST_FOLDED
        return large and few and all(kept.all() for kept in (*self.kept, self.kept_outputs))
