"""Where a block's B(alpha) and b(alpha) come from. Each is called with a block, its rows, and a slice of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from daskinterp.algebra.moments import Moments
from daskinterp.arrays import Array, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.application.filtering import signal_moments
from daskinterp.engine.application.shared_moments import SharedMoments
from daskinterp.engine.reading.block import Block
from daskinterp.terms.base import Geometry


@dataclass(frozen=True)
class FromNodes:
    """The local solver: the nodes' filters, interpolated. `groups` hold runs of weights, from `starts`."""

    filter: Filter
    starts: Sequence[int]
    groups: Sequence[Array]

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        return self.at(block.geometry, rows[batch])

    def at(self, geometry: Geometry, rows: Rows) -> tuple[Array, Array]:
        blend = self.filter.blend(geometry, rows)
        used, places = np.unique(blend.nodes, return_inverse=True)
        nearby = np.stack([self._weights[number] for number in used.tolist()])
        among_nearby = blend._replace(
            nodes=places.reshape(blend.nodes.shape), shares=blend.shares.astype(nearby.real.dtype)
        )
        return among_nearby.of(nearby), blend.of(self.filter.intercepts)

    @cached_property
    def _weights(self) -> dict[int, Array]:
        pairs = zip(self.starts, self.groups, strict=True)
        return {number: weights for start, group in pairs for number, weights in enumerate(group, start)}


@dataclass(frozen=True)
class FromSignal:
    """The paper's filter, where the block holds whole signals."""

    filter: Filter
    transforms: Array
    shared: SharedMoments = field(default_factory=SharedMoments)

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        whole = boxes.whole(block.geometry.samples.values())
        moments = signal_moments(self.filter, block, rows[batch], whole, self.shared)
        return self.filter.solve(block.geometry, self.transforms[0], rows[batch], moments)


@dataclass(frozen=True)
class FromFirstPass:
    """The paper's filter, for signals that span several blocks."""

    weights: Array
    intercepts: Array

    @classmethod
    def solve(
        cls, filter: Filter, geometry: Geometry, transforms: Array, rows: Rows, moments: Moments
    ) -> "FromFirstPass":
        return cls(*filter.solve(geometry, transforms[0], rows, moments))

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        return self.weights[batch], self.intercepts[batch]
