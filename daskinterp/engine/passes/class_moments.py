"""Sums of products for each class of pixel, from which its filter is solved."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskinterp.algebra.pictures.class_filters import CLASSES, TAPS
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Term, Values
from daskinterp.terms.motion import ByClass, follower_of
from daskinterp.workers import Workers

_ENOUGH_PIXELS, _AT_ONCE = 2**20, 2**16
_SLANT = (1, 40_507, 9_973)
_WIDEST = TAPS**2 + 40


class ClassMeasures(Term):
    """What the classes of `term` are told apart by: the squared strength of the edge, the weight, and the trust."""

    def __init__(self, term: ByClass) -> None:
        self.term, self.scratch = term, term.scratch

    @property
    def children(self) -> tuple[Term, ...]:
        return self.term.children

    @property
    def shaped_like(self) -> str:
        return "measures"

    def spec(self) -> dict[str, Any]:
        return {"measures": self.term.spec()}

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"measure": 3}

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self.term.reach(geometry, dim)

    def evaluate(self, values: Values, rows: Rows) -> Array:
        from daskinterp.algebra.pictures.classifying import Measures

        found = np.empty((len(rows), 3, *boxes.shape_of(values.box)), np.float32)
        for signal, place, followed, aligned in self.term.pictures(values, rows):
            along, diagonal, *rest = Measures.of(follower_of(values).grey(followed[0]), followed, aligned)
            found[signal][:, *place] = along * along + diagonal * diagonal, *rest
        return found


@dataclass(frozen=True, eq=False)
class _ClassKernel:
    term: ByClass
    thresholds: Array
    stride: int

    def chunk(self, block: Block, rows: Rows, box: Box) -> Array:
        """(signal, channel, class, [features, x], [features, x])."""
        _, *shape = piece_shape(
            boxes.shape_of(box), 8 * block.geometry.width(OBSERVED), halo_of([self.term], block.geometry)
        )
        with one_blas_thread():
            return np.array(
                [sum(self._piece(block, row, piece) for piece in boxes.cut(box, shape)) for row in rows[:, None]]
            )

    def _piece(self, block: Block, row: Rows, box: Box) -> Array:
        from daskinterp.algebra.pictures.classifying import Measures, feature_planes, features_at

        values = block.around([self.term], box)
        follower, corner = follower_of(values), [part.start for part in boxes.within(box, values.box)[-2:]]
        y, x = (part[0] for part in block.values([OBSERVED, REFERENCE], row, box))
        chosen = self._chosen(box) & ~np.isnan(y).any(axis=0)
        sums: Any = None
        for _, place, followed, aligned in self.term.pictures(values, row):
            classes = Measures.of(follower.grey(followed[0]), followed, aligned).classes(self.thresholds)
            for channel, (offset, spread) in enumerate(follower.optics.x_line.T):
                planes, target = feature_planes(followed, aligned, channel), (x[channel, *place] - offset) / spread
                width = TAPS**2 + len(planes[1]) + 2
                sums = np.zeros((len(x), CLASSES, width, width)) if sums is None else sums
                down, across = np.nonzero(chosen[place] & ~np.isnan(target))
                kinds = classes[down + corner[0], across + corner[1]]
                for kind, at in _by_class(kinds):
                    columns = np.column_stack(
                        [
                            features_at(*planes, down[at] + corner[0], across[at] + corner[1]),
                            target[down[at], across[at]],
                        ]
                    )
                    sums[channel, kind] += columns.T @ columns
        return sums

    def _chosen(self, box: Box) -> Array:
        """One pixel in `stride`, on a slant, wherever the box lies."""
        places = np.ix_(*(np.arange(part.start, part.stop) for part in box))
        slant = functools.reduce(np.add, map(np.multiply, places[::-1], itertools.cycle(_SLANT)))
        return slant % self.stride == 0


def class_moments(inputs: Inputs, term: ByClass, thresholds: Array, rows: Rows, workers: Workers) -> Array:
    """For each of these signals. Of large ones it takes only some pixels."""
    stride = (1 + 4 * boxes.size_of(inputs.all_samples) // _ENOUGH_PIXELS) | 1
    kernel, result_bytes = (
        _ClassKernel(term, thresholds, stride),
        inputs.geometry.width(OBSERVED) * CLASSES * _WIDEST**2 * 8,
    )
    reduction = Reduction(inputs, [term, OBSERVED, REFERENCE], rows, workers, result_bytes)
    return np.concatenate(reduction.compute("class-moments", kernel.chunk, np.add))


def _by_class(kinds: Array) -> Sequence[tuple[int, Array]]:
    order = np.argsort(kinds, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(kinds, minlength=CLASSES))[:-1])
    return [
        (kind, at[start : start + _AT_ONCE]) for kind, at in enumerate(parts) for start in range(0, len(at), _AT_ONCE)
    ]
