"""What a search works on: the nodes' moments, or what stands in for those that are too wide."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.interpolation import term_slices
from daskinterp.algebra.moments import Moments, pool
from daskinterp.algebra.wiener import Columns, LocalSolver, Setting
from daskinterp.arrays import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the nodes show: the moments of [v, x], for each node or for each section of its samples."""

    moments: Moments
    node_of: Array  # for each entry of the moments
    nodes: Nodes
    term_columns: list[Array]
    center: bool
    samples: int  # in one signal, usable or not
    loudest: Array  # (entry, column): the most that the column's component varied, at a node or beside it
    sensor_of: Array  # for each column, as `Columns` has them
    output_of: Array
    elsewhere: Elsewhere | None = None  # with one, the moments here are only marginals

    @property
    def width(self) -> int:
        return sum(map(len, self.term_columns))

    @property
    def widths(self) -> list[int]:
        return list(map(len, self.term_columns))

    @property
    def per_variance(self) -> Array:
        """What makes the outputs' errors comparable; zero for one that is constant."""
        variance = pool(self.only(()).moments, np.ones(len(self.node_of))).variance
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)

    @property
    def usual(self) -> Array:
        """The variance that each column may have away from the nodes."""
        return np.average(self.loudest, axis=0, weights=self.moments.weight)

    def solver(self, usable: Array | None = None) -> LocalSolver:
        usable = np.ones(len(self.node_of), dtype=bool) if usable is None else usable
        known = Columns(self.usual, self.sensor_of, self.output_of)
        return LocalSolver(self.moments, usable.astype(float), self.term_columns, self.center, known)

    def distances(self, node: int) -> Array:
        return self.nodes.distances(self.nodes.points[node])[self.node_of]

    def at_node(self, node: int, usable: Array | bool = True) -> Moments:
        return pool(self.moments, ((self.node_of == node) & usable).astype(float))

    def only(self, terms: Sequence[int]) -> Evidence:
        """The same evidence on some of the terms."""
        chosen = [self.term_columns[term] for term in terms]
        columns = np.concatenate([*chosen, np.arange(self.width, self.moments.mean.shape[-1])])
        term_columns = column_ranges(list(map(len, chosen)))
        own = columns[columns < self.width]
        return replace(
            self,
            moments=self.moments.columns(columns),
            term_columns=term_columns,
            loudest=self.loudest[:, own],
            sensor_of=self.sensor_of[own],
            output_of=self.output_of[own],
            elsewhere=self.elsewhere and self.elsewhere.select(slice(None), columns),
        )

    def up_to(self, nodes: int) -> Evidence:
        entries = slice(int((self.node_of < nodes).sum()))
        moments, node_of, loudest = self.moments[entries], self.node_of[entries], self.loudest[entries]
        elsewhere = self.elsewhere and self.elsewhere.select(entries, slice(None))
        return replace(
            self, moments=moments, node_of=node_of, nodes=self.nodes[:nodes], loudest=loudest, elsewhere=elsewhere
        )


@dataclass(frozen=True)
class Fold:
    """Fit on `train`; interpolate the filters of the `anchors` by `shares`; score on `test`."""

    train: Array
    test: Array
    anchors: Array
    shares: Array
    beyond: bool = False  # the test lies outside the other nodes


def column_ranges(widths: Sequence[int]) -> list[Array]:
    return [np.arange(part.start, part.stop) for part in term_slices(widths)]


class Mixture(NamedTuple):
    settings: list[Setting]
    shares: Array  # (setting, output)

    @property
    def terms(self) -> list[int]:
        return sorted({term for setting in self.settings for term in setting.terms})


class Order(NamedTuple):
    """One filter to solve for."""

    evidence: Evidence
    node: int
    mixture: Mixture


class Filters(NamedTuple):
    weights: Any  # (filter, output, column), as a chunked array
    intercepts: Array
    factors: Any = None  # if the weights are a core between thin factors


class Elsewhere(Protocol):
    """Solves from moments that are too wide for this process, where they lie. Only errors and intercepts come back."""

    @property
    def pools_outputs(self) -> bool:
        """Whether `errors` has one figure, relative to their variances, in place of one for each output."""

    def solved_size(self, evidence: Evidence) -> tuple[int, int]:
        """The columns of the system that is solved, and those with its right-hand sides."""

    def select(self, entries: Array | slice, columns: Array | slice) -> Self: ...

    def errors(self, evidence: Evidence, folds: Sequence[Fold], mixtures: Sequence[Mixture]) -> Array:
        """(mixture, fold, output): held-out mean squared errors."""

    def outcome(self, evidence: Evidence, folds: Sequence[Fold], mixture: Mixture) -> tuple[Array, Array]:
        """Each (fold, output): the mean squared error, and the squared mean error."""

    def paper_errors(self, evidence: Evidence, folds: Sequence[Fold], term_nodes: Sequence[int]) -> Array:
        """(fold, output), of the paper's filter with all the evidence's terms."""

    def filters(self, orders: Sequence[Order], terms: Sequence[int]) -> Filters:
        """Over the columns of `terms`."""

    def paper_filter(self, evidence: Evidence, term_nodes: Sequence[int]) -> Filters: ...
