"""The block kernel of application: estimate = b(alpha) + B(alpha) v."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from daskinterp.algebra.interpolation import signal_filter
from daskinterp.algebra.moments import Moments, block_moments, concatenate, merge
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.block import Block, halo_of, piece_shape
from daskinterp.terms.base import OBSERVED, Frame, Term

#: B and b for some of a block's rows, which are given as a slice of them.
Coefficients: TypeAlias = Callable[[Block, Rows, slice], tuple[Array, Array]]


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
    intercepts: Array  # (node, output); for the paper's filter, the means of x
    center: bool
    per_signal: bool  # the paper's filter, whose R comes from each signal
    free_gains: Mapping[tuple[int, int], Array] = field(default_factory=dict)

    @cached_property
    def widths(self) -> list[int]:
        return [int(kept.sum()) for kept in self.kept]

    @property
    def terms_read(self) -> list[Term]:
        return [OBSERVED, *self.terms]

    def pieces(self, frame: Frame, shape: Sequence[int]) -> tuple[int, ...]:
        width, outputs = sum(self.widths), self.intercepts.shape[1]
        matrix = width * (outputs + width * self.per_signal)
        return piece_shape(shape, max(width, outputs), halo_of(self.terms, frame), matrix)

    def apply(self, block: Block, rows: Rows, box: Box, coefficients: Coefficients, dtype: np.dtype) -> Array:
        """The estimate, as (signal, component, *samples)."""
        estimate = np.empty((len(rows), len(self.kept_outputs), *boxes.shape_of(box)), dtype)
        estimate[:, ~self.kept_outputs] = np.nan
        outputs = slice(None) if self.kept_outputs.all() else self.kept_outputs
        signals, *shape = self.pieces(block.frame, boxes.shape_of(box))
        with one_blas_thread():
            for start in range(0, len(rows), signals):
                batch = slice(start, start + signals)
                weights, intercepts = (
                    part.astype(dtype, copy=False) for part in coefficients(block, rows, batch)
                )
                for piece in boxes.cut(box, shape):
                    values = weights @ self._stack(block, rows[batch], piece, dtype)
                    values += intercepts[..., None]
                    place = (batch, outputs, *boxes.within(piece, box))
                    estimate[place] = values.reshape(*values.shape[:2], *boxes.shape_of(piece))
        return estimate

    def moments(self, block: Block, rows: Rows, box: Box) -> Moments:
        """The moments of each signal's own columns, for the paper's R."""
        double = np.result_type(self.intercepts, float, *(window.dtype for window in block.windows.values()))
        signals, *shape = self.pieces(block.frame, boxes.shape_of(box))
        with one_blas_thread():
            return concatenate(
                [
                    functools.reduce(
                        merge,
                        (
                            block_moments(self._stack(block, rows[start : start + signals], piece, double))
                            for piece in boxes.cut(box, shape)
                        ),
                    )
                    for start in range(0, len(rows), signals)
                ]
            )

    def solve(self, frame: Frame, transforms: Array, rows: Rows, moments: Moments) -> tuple[Array, Array]:
        """The paper's B and b for signals whose columns have these moments."""
        assert frame.nodes is not None
        means = frame.nodes.blend(frame.alpha.points(rows)).of(self.intercepts)
        with one_blas_thread():
            return signal_filter(transforms, means, moments, self.widths, self.center, self.free_gains)

    def interpolate(self, frame: Frame, weights: Mapping[int, Array], rows: Rows) -> tuple[Array, Array]:
        """The local B and b: those of the nodes around each signal, interpolated."""
        assert frame.nodes is not None
        blend = frame.nodes.blend(frame.alpha.points(rows))
        nodes, places = np.unique(blend.nodes, return_inverse=True)
        nearby = np.stack([weights[node] for node in nodes.tolist()])
        shares = blend.shares.astype(nearby.real.dtype)
        return blend._replace(nodes=places.reshape(shares.shape), shares=shares).of(nearby), blend.of(
            self.intercepts
        )

    def _stack(self, block: Block, rows: Rows, box: Box, dtype: np.dtype) -> Array:
        """The columns. A sample is all NaN where the signal's own y is missing, and else all finite."""
        own, *parts = block.values(self.terms_read, rows, box)
        parts = [part if kept.all() else part[:, kept] for part, kept in zip(parts, self.kept, strict=True)]
        stack = block.stack(parts, dtype)
        if not block.complete:
            np.copyto(stack, self.column_means[:, None].astype(dtype), where=np.isnan(stack))
            missing = np.isnan(own[:, self.kept_observed]).any(axis=1)
            np.copyto(stack, np.nan, where=missing.reshape(len(rows), 1, -1))
        return stack


@dataclass(frozen=True)
class FromNodes:
    """Coefficients of the local solver. `groups` hold the weights of runs of nodes, from `starts`."""

    filter: Filter
    starts: Sequence[int]
    groups: Sequence[Array]

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        return self.filter.interpolate(block.frame, self._by_node, rows[batch])

    @cached_property
    def _by_node(self) -> dict[int, Array]:
        pairs = zip(self.starts, self.groups, strict=True)
        return {node: weights for start, group in pairs for node, weights in enumerate(group, start)}


@dataclass(frozen=True)
class FromSignal:
    """Coefficients of the paper's filter, where the block holds whole signals."""

    filter: Filter
    transforms: Array

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        moments = self.filter.moments(block, rows[batch], boxes.whole(block.frame.samples.values()))
        return self.filter.solve(block.frame, self.transforms[0], rows[batch], moments)


@dataclass(frozen=True)
class FromFirstPass:
    """Coefficients of the paper's filter, for signals that span several blocks."""

    weights: Array
    intercepts: Array

    @classmethod
    def solve(
        cls, filter: Filter, frame: Frame, transforms: Array, rows: Rows, moments: Moments
    ) -> "FromFirstPass":
        return cls(*filter.solve(frame, transforms[0], rows, moments))

    def __call__(self, block: Block, rows: Rows, batch: slice) -> tuple[Array, Array]:
        return self.weights[batch], self.intercepts[batch]
