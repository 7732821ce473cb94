"""The paper's squared distance between signals: summed over components, mean over samples."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from daskinterp.arrays import Array, Rows
from daskinterp.engine.passes.differences import squared_differences
from daskinterp.errors import InputError
from daskinterp.model.binding import bind, with_source
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import OBSERVED, Input, Term
from daskinterp.terms.shifts import AtRow
from daskinterp.workers import active_workers

_NODES_A_PASS = 64


class SignalDistances:
    """Each method is one pass over the signals. A missing value is left out of its component's mean."""

    def __init__(self, signals: SignalSet) -> None:
        if not signals.sample_dims:
            raise InputError("A distance between signals needs to know their samples. Set samples=.")
        self._inputs = replace(bind(signals), precision=np.dtype(float))
        self._rows = np.arange(len(signals))
        self.empty: Rows = self._rows[:0]  # the signals with no value at all, once a pass has met one

    def to(self, nodes: Rows) -> Array:
        """(node, signal). A signal with no value at all needs no cover, and counts as zero."""
        found = self._mean_squares([AtRow(node) for node in nodes])
        if np.isnan(found).any():
            self.empty = np.flatnonzero(~self.counts.any(axis=1))
            found = np.where(self.counts.any(axis=1), np.where(np.isnan(found), np.inf, found), 0.0)
        return found

    def nearest(self, nodes: Rows) -> Array:
        """From each signal to the nearest of the nodes."""
        nearest = np.full(len(self._rows), np.inf)
        for start in range(0, len(nodes), _NODES_A_PASS):
            nearest = np.minimum(nearest, self.to(nodes[start : start + _NODES_A_PASS]).min(axis=0))
        return nearest

    @cached_property
    def counts(self) -> Array:
        """The values that each signal has, as (signal, component)."""
        return self.counts_at(self._rows)

    def counts_at(self, rows: Rows) -> Array:
        return squared_differences(self._inputs, OBSERVED, [OBSERVED], rows, active_workers())[1][:, 0]

    def lipschitz(self) -> float:
        """The least constant that neighbouring signals allow: a lower estimate of the true one.

        On a grid the constants of the coordinates add up, which bounds the diagonals too.
        """
        alpha, points = self._inputs.geometry.alpha, self._inputs.geometry.alpha.points(self._rows)
        if alpha.scattered:
            partners = [KDTree(points).query(points, k=min(2, len(points)))[1].reshape(len(points), -1)[:, -1]]
        else:
            partners = [alpha.step(self._rows, name, 1) for name in alpha.names]
        total = 0.0
        for partner in partners:
            inputs = with_source(self._inputs, "partner", self._inputs.sources["y"], partner)
            squares, counts = squared_differences(inputs, OBSERVED, [Input("partner")], self._rows, active_workers())
            apart = ((points - points[partner]) ** 2).sum(axis=1)
            ratios = (squares / np.maximum(counts, 1)).sum(axis=(1, 2))[apart > 0] / apart[apart > 0]
            total += ratios.max(initial=0.0)
        return float(total)

    def _mean_squares(self, others: list[Term]) -> Array:
        squares, counts = squared_differences(self._inputs, OBSERVED, others, self._rows, active_workers())
        return np.where(counts.any(axis=-1), (squares / np.maximum(counts, 1)).sum(axis=-1), np.nan).T
