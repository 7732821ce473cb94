"""The interval around a piece of the estimate, and the marks of what validation never tried."""

from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.uncertainty import ByDistance, Uncertainty
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine.reading.block import Block
from daskinterp.terms.base import OBSERVED, Term
from daskinterp.terms.context import Stuck

#: What a filter with a band gives, in this order along its first component dimension.
BAND_PARTS = ("estimate", "lower", "upper", "untested")
# However well the other sensors stand in, the variance grows by this share.
_LEAST_FILLING = 0.1


@dataclass(frozen=True, eq=False)
class Scrutiny:
    """How far to trust each sample of a piece."""

    by_distance: ByDistance
    unusualness: Array  # (signal, sample)
    mended: Array | None  # (signal, component, sample), if any value was, or is stuck
    untested: Array  # (signal, sample)

    @staticmethod
    def terms_read(uncertainty: Uncertainty) -> list[Term]:
        return [Stuck()] if uncertainty.lively.any() else []

    @classmethod
    def of(cls, uncertainty: Uncertainty, kept_observed: Array, block: Block, rows: Rows, box: Box) -> "Scrutiny":
        assert block.geometry.nodes is not None
        by_distance = uncertainty.by_distance(block.geometry.nodes, block.geometry.alpha.points(rows))
        y = block.values([OBSERVED], rows, box)[0].reshape(len(rows), len(kept_observed), -1)[:, kept_observed]
        unusualness, mended = uncertainty.unusualness(y), None
        untested = by_distance.untested.any(axis=1, keepdims=True) | (unusualness > uncertainty.most_unusual)
        if (changed := block.changed("y", rows, box)) is not None:
            mended = changed.reshape(len(rows), len(kept_observed), -1)
            untested |= mended[:, kept_observed][:, ~uncertainty.often_mended].any(axis=1)
        if uncertainty.lively.any():
            stuck = block.values([Stuck()], rows, box)[0].reshape(len(rows), len(kept_observed), -1) > 0
            stuck[:, kept_observed] &= uncertainty.lively[:, None]
            stuck[:, ~kept_observed] = False
            untested |= stuck.any(axis=1)
            mended = stuck if mended is None else mended | stuck
        return cls(by_distance, unusualness, mended, untested & ~np.isnan(unusualness))


@dataclass(frozen=True, eq=False)
class Band:
    uncertainty: Uncertainty
    level: float

    def around(
        self,
        estimate: Array,
        kept_observed: Array,
        block: Block,
        rows: Rows,
        box: Box,
        doubt: Array | None,
        by_group: tuple[Array, Array] | None,
    ) -> list[Array]:
        """The lower bound, the upper, and 1 where untested. Each is (signal, output, *samples), like `estimate`.

        `doubt` is the variance that the guard added. `by_group` is each group's own squared error, and its mark.
        """
        found = Scrutiny.of(self.uncertainty, kept_observed, block, rows, box)
        flat = estimate.reshape(*estimate.shape[:2], -1)
        filled = np.zeros(flat.shape) if doubt is None else doubt.reshape(flat.shape)
        if found.mended is not None:
            signals, samples = np.nonzero(found.mended.any(axis=1))
            gains = np.zeros((flat.shape[1], len(kept_observed)))
            gains[:, kept_observed] = self.uncertainty.gains if self.uncertainty.gains.size else 0
            added = block.learned.repairs["y"].fill_variance(found.mended[signals, :, samples], gains)
            filled[signals, :, samples] += added + _LEAST_FILLING * found.by_distance.tested[signals]
        half = self.uncertainty.half_width(self.level, found.by_distance, flat, found.unusualness, filled)
        untested = found.untested[:, None] & ~np.isnan(flat)
        if by_group:
            error, marked = (np.broadcast_to(one, estimate.shape).reshape(flat.shape) for one in by_group)
            half *= np.sqrt(error / np.maximum(found.by_distance.tested, np.finfo(float).tiny)[..., None])
            untested |= marked & ~np.isnan(flat)
        return [part.reshape(estimate.shape) for part in (flat - half, flat + half, untested)]
