"""One frame merged with its neighbours and with references, each moved onto it and weighted by agreement.

Pictures here are (channel, row, column), in common units and single precision. They are padded so that
their corner lies on the grid of cells, which is fixed in the whole frame's own coordinates.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskinterp.algebra.pictures.blurring import blur
from daskinterp.algebra.pictures.merging import add_agreeing, finish_merging, pad_in_units, squares_apart, warp
from daskinterp.algebra.pictures.optics import Optics
from daskinterp.algebra.pictures.vectors import CELL, GUIDE_UNIT, MARGIN, MOST_COARSE, Guide, Tolls
from daskinterp.arrays import Array

_NEAR = 2
# For a guide blurred by 0.7 pixels. Noise that is smoother fakes a match more easily.
_FRAME_TOLLS, _USUAL_SIGMA = Tolls(70, 350, 150, 800), 0.7
_REFERENCE_TOLLS = Tolls(60, 200, 150, 500)
# The blur of the squared differences, in pairs of pixels. Then the strict and the lenient tolerance,
# in variances of the guide's noise.
_FRAME_GATE, _REFERENCE_GATE = (1.05, 4.0, 12.0), (1.5, 1.0, 8.0)
_LOSS_GATE = (1.5, 0.15, 1.0)
_SHARP_GUIDE = 0.4
# A reference that agrees this little has half of its say.
_DOUBT = 0.2
_FILLING_SIGMA = 3.0


class Prepared(NamedTuple):
    padded: Array  # with MARGIN all around
    guide: Guide


@dataclass(frozen=True, eq=False)
class Follower:
    """For pictures of one shape, whose first pixel lies at `corner` of the whole frame."""

    optics: Optics
    corner: tuple[int, int]
    shape: tuple[int, int]

    def prepare(self, picture: Array, line: Array, sharp: bool = False) -> Prepared:
        top, left = (MARGIN + at % CELL for at in self.corner)
        padded = np.empty((len(picture), *(size + 2 * MARGIN for size in self._grid)), np.float32)
        for channel, offset, spread, found in zip(picture, *line.astype(picture.dtype), padded, strict=True):
            pad_in_units(np.ascontiguousarray(channel), offset, 1 / spread, top, left, found)
        grey = blur(self.grey(padded), float(self.optics.sigma) * (_SHARP_GUIDE if sharp else 1))
        return Prepared(padded, Guide.of(grey, *self.optics.guide_table))

    def grey(self, picture: Array) -> Array:
        if len(picture) == 1:
            return np.ascontiguousarray(picture[0])
        return functools.reduce(np.add, map(np.multiply, self.optics.mix, picture))

    def merge_frames(self, own: Prepared, others: Iterable[tuple[int, Prepared]]) -> Array:
        """(plane, channel, row, column): the merged picture, the frame, the near and the lenient mean, and the weight.

        Each of `others` comes with how many frames away it is.
        """
        totals, weights = np.zeros((2, 3, len(own.padded), *self._grid), np.float32)
        tolls = Tolls(*(int(toll * self.optics.sigma / _USUAL_SIGMA) for toll in _FRAME_TOLLS))
        scratch = np.empty(self._grid, np.float32)
        for away, other in others:
            motion = own.guide.motion_to(other.guide, 2 + away, tolls)
            self._add(own, other, motion, _FRAME_GATE, (int(away > _NEAR), 2), totals, weights, scratch)
        planes = np.empty((5, *totals.shape[1:]), np.float32)
        planes[1] = own.padded[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        for number, channel in enumerate(planes[1]):
            if np.isnan(channel.max()):
                np.copyto(channel, blur(channel, _FILLING_SIGMA), where=np.isnan(channel))
            finish_merging(totals, weights, planes, number)
        return self._cropped(planes)

    def align_references(self, merged: Array, references: Iterable[tuple[Prepared, Prepared]]) -> Array:
        """From x and y at some nodes, (plane, channel, row, column).

        The planes are what x adds to `merged`, gated strictly and leniently; the trust in it; and what x adds to y
        at the nodes, where that y is like this one. The last repeats a loss that lasts, as a codec's does.
        """
        own = self.prepare(merged, np.array([[0], [1]]).repeat(len(merged), axis=1), sharp=True)
        planes, weights = np.zeros((2, 5, len(merged), *self._grid), np.float32)
        scratch = np.empty(self._grid, np.float32)
        for clean, observed in references:
            motion = own.guide.motion_to(clean.guide, MOST_COARSE, _REFERENCE_TOLLS)
            self._add(own, clean, motion, _REFERENCE_GATE, (0, 1), planes, weights, scratch)
            motion = own.guide.motion_to(observed.guide, MOST_COARSE, _REFERENCE_TOLLS)
            self._add(
                own,
                observed._replace(padded=clean.padded - observed.padded),
                motion,
                _LOSS_GATE,
                (3, 4),
                planes,
                weights,
                scratch,
            )
        planes[2] = weights[0]
        planes[:2] -= weights[:2] * own.padded[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        for at in (0, 1, 3, 4):
            planes[at] /= weights[at] + _DOUBT
        return self._cropped(planes)

    @staticmethod
    def _add(
        own: Prepared,
        other: Prepared,
        motion: Array,
        gate: tuple[float, ...],
        sums: tuple[int, int],
        totals: Array,
        weights: Array,
        scratch: Array,
    ) -> None:
        warp(other.guide.padded, motion, scratch)
        apart = blur(squares_apart(own.guide.padded, scratch), gate[0], complete=True)
        for channel, padded in enumerate(other.padded):
            warp(padded, motion, scratch)
            for at, tolerance in zip(sums, gate[1:], strict=True):
                add_agreeing(apart, tolerance * GUIDE_UNIT**2, scratch, totals[at, channel], weights[at, channel])

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(-(-(at % CELL + size) // CELL) * CELL for at, size in zip(self.corner, self.shape, strict=True))

    def _cropped(self, planes: Array) -> Array:
        top, left = (at % CELL for at in self.corner)
        return planes[..., top : top + self.shape[0], left : left + self.shape[1]]
