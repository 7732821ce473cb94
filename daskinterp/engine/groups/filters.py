"""Each group's own filter, applied to the shared estimate and to a few terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from daskinterp.algebra.blending import Blend
from daskinterp.algebra.groups.pulling import shared_weights
from daskinterp.algebra.groups.tabulating import ERROR, UNTESTED
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.extracts import Extract, SlidingExtract
from daskinterp.terms.base import Geometry, Term

#: The table's dimensions, before those of the groups.
TABLE_DIMS = ("group_filter", "output", "group_column")


@dataclass(frozen=True, eq=False)
class Grouping:
    """All of the groups' filters but their table, which can be large and so travels apart.

    The table is (filter, output, column, *groups). Its weights are for a constant, the shared estimate and the
    components of `terms`, all standardized. Two columns follow them: a squared error, and a mark.
    """

    terms: tuple[Term, ...]
    centre: Array
    spread: Array
    output_centre: Array
    output_spread: Array
    stranger: Array  # the squared error, standardized, of a group that has no filter
    shares: Array  # what each filter's error counts for in the expected error
    by_node: bool = True
    unknown: Mapping[int, Array] = field(default_factory=dict)  # by group dimension, the labels that the fit never saw

    def blend(self, geometry: Geometry, rows: Rows) -> Blend:
        """Each signal's shares of the table's filters."""
        nodes, points = geometry.nodes, geometry.alpha.points(rows)
        assert nodes is not None
        if nodes.causal:
            return nodes.blend(points)
        blend = nodes.blend_with_fallback(points)
        filters = np.minimum(blend.nodes, len(nodes)) if self.by_node else blend.nodes // len(nodes)
        # A filter with no share is not read.
        main = np.take_along_axis(filters, blend.shares.argmax(axis=1)[:, None], axis=1)
        return blend._replace(nodes=np.where(blend.shares > 0, filters, main))

    def standardized(self, block: Block, rows: Rows, box: Box, dtype: np.dtype) -> Array:
        """(signal, column, sample). What is missing counts as typical."""
        found, start = np.empty((len(rows), len(self.centre), *boxes.shape_of(box)), dtype), 0
        for part in block.values_to_stack(self.terms, rows, box):
            centre = self.centre[start : start + part.shape[1]].reshape(-1, *[1] * len(box)).astype(dtype)
            np.subtract(part, centre, out=found[:, start : start + len(centre)])
            start += len(centre)
        found = found.reshape(len(rows), len(self.centre), boxes.size_of(box))
        found *= (1 / self.spread[:, None]).astype(dtype)
        return found if block.complete else np.nan_to_num(found, copy=False)


@dataclass(frozen=True, eq=False)
class OwnFilters:
    """The part of the table that one task has read."""

    grouping: Grouping
    extract: Extract | SlidingExtract

    def at(self, geometry: Geometry, rows: Rows) -> "BatchFilters":
        blend = self.grouping.blend(geometry, rows)
        used, places = np.unique(blend.nodes, return_inverse=True)
        blend = blend._replace(nodes=places.reshape(blend.nodes.shape))
        return BatchFilters(self.grouping, self.extract.held, used, blend)


@dataclass(frozen=True, eq=False)
class BatchFilters:
    """The groups' filters for one batch of signals, which all its pieces share."""

    grouping: Grouping
    held: Extract
    used: Rows  # of the table's filters
    blend: Blend  # each signal's shares of those

    def apply(self, block: Block, rows: Rows, box: Box, estimate: Array) -> tuple[Array, Array]:
        """Turn the shared estimate, (signal, output, *samples), into each group's own. Gives the error and the mark."""
        grouping, groups, dtype = self.grouping, len(block.geometry.groups), estimate.dtype
        table = self._blended(box[:groups])
        table = table.reshape(*table.shape, *[1] * (len(box) - groups))
        centre, spread = (
            one.astype(dtype).reshape(-1, *[1] * len(box)) for one in (grouping.output_centre, grouping.output_spread)
        )
        terms = grouping.standardized(block, rows, box, dtype).reshape(len(rows), 1, -1, *estimate.shape[2:])
        rest = np.broadcast_to(table[:, :, 0], estimate.shape)
        for column in range(terms.shape[2]):
            product = table[:, :, 2 + column] * terms[:, :, column]
            rest = np.add(product, rest, out=product)
        estimate -= centre
        estimate *= table[:, :, 1]
        estimate += np.multiply(rest, spread, out=rest if terms.shape[2] else None)
        estimate += centre
        return table[:, :, ERROR], table[:, :, UNTESTED]

    def _blended(self, box: Box) -> Array:
        """(signal, output, column, *groups); one signal stands for all if they have one filter."""
        grouping, blend, outputs = self.grouping, self.blend, len(self.grouping.output_centre)
        table = self.held.take(self.used, box)
        if len(self.used) > 1:
            table = blend._replace(shares=blend.shares.astype(table.dtype)).of(table)
        table = table.reshape(len(table), outputs, -1, *table.shape[2:])
        for axis, unknown in grouping.unknown.items():
            blank = np.tile(np.append(shared_weights(table.shape[2] - 2), (0, 1)), (outputs, 1)).astype(table.dtype)
            blank[:, ERROR] = grouping.stranger
            where = unknown[box[axis]].reshape(-1, *[1] * (len(box) - axis - 1))
            table = np.where(where, blank.reshape(*blank.shape, *[1] * len(box)), table)
        return table
