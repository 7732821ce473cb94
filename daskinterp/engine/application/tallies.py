"""Counts, for each signal, of what was missing, wild or untested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.band import Scrutiny
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block, piece_shape
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import Input
from daskinterp.workers import Workers

#: Samples with no component, with only some and so no estimate, and with some filled in; wild values; untested samples.
TALLIES = ("empty", "incomplete", "filled", "wild", "untested")


@dataclass(frozen=True, eq=False)
class _TallyKernel:
    term: Input
    kept: Array
    uncertainty: Uncertainty | None

    def chunk(self, block: Block, rows: Rows, box: Box) -> Array:
        signals, *shape = piece_shape(boxes.shape_of(box), 4 * len(self.kept), [0] * len(box))
        counts = np.zeros((len(rows), len(TALLIES)), np.int64)
        with one_blas_thread():
            for (batch,) in boxes.cut((slice(0, len(rows)),), [signals]):
                for piece in boxes.cut(box, shape):
                    counts[batch] += self._piece(block, rows[batch], piece)
        return counts

    def _piece(self, block: Block, rows: Rows, box: Box) -> Array:
        name, stored = self.term.name, self.term.stored_rows(block.geometry, rows)
        marks = dict[str, Any]()
        changed = block.changed(name, stored, box)
        if changed is not None or not block.as_read(name).complete:
            before, after = (
                np.isfinite(one.take(stored, box)[:, self.kept]) for one in (block.as_read(name), block.extracts[name])
            )
            marks["empty"] = ~before.any(axis=1)
            marks["incomplete"] = ~after.all(axis=1) & ~marks["empty"]
            marks["filled"] = after.all(axis=1) & ~before.all(axis=1)
            if changed is not None:
                marks["wild"] = before & changed[:, self.kept]
        if self.uncertainty:
            marks["untested"] = Scrutiny.of(self.uncertainty, self.kept, block, rows, box).untested
        none = np.zeros(len(rows), bool)
        return np.column_stack([marks.get(key, none).reshape(len(rows), -1).sum(axis=1) for key in TALLIES])


def tally(
    inputs: Inputs, term: Input, kept: Array, rows: Rows, workers: Workers, uncertainty: Uncertainty | None = None
) -> Array:
    """(signal, TALLIES) of the `kept` components of one input. Without `uncertainty`, nothing counts as untested."""
    reduction = Reduction(
        inputs, [term, *(Scrutiny.terms_read(uncertainty) if uncertainty else [])], rows, workers, 8 * len(TALLIES)
    )
    return np.concatenate(reduction.compute("tally", _TallyKernel(term, kept, uncertainty).chunk, np.add))
