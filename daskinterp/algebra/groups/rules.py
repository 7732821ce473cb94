"""How any group's filters follow from its own sums, and their held-out errors.

Sums here are (group, entry, output, ...), over all the columns that the pass took.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.groups.pulling import Pull, counts, pulled_weights, recentred, shared_weights, squared_residuals
from daskinterp.algebra.selection.evidence import Fold
from daskinterp.algebra.wiener import gaussian_kernel
from daskinterp.arrays import Array

#: The columns of the sums: a constant, then the shared filter's estimates near the nodes and far from them.
CONSTANT, NEAR, FAR, FIRST_TERM = range(4)


@dataclass(frozen=True, eq=False)
class Entries:
    """The nodes, or the sections of their samples."""

    nodes: Nodes
    sections: int = 1

    @property
    def node_of(self) -> Array:
        return np.repeat(np.arange(len(self.nodes)), self.sections)

    def distances(self, node: int) -> Array:
        return self.nodes.distances(self.nodes.points[node])[self.node_of]


@dataclass(frozen=True, eq=False)
class Rule:
    columns: Array  # the constant, one of the shared estimates, and some terms
    pull: Pull
    own: Array  # for each output, whether groups have filters of their own at all
    bandwidth: float = math.inf
    floor: float = 1.0  # the kernel's weight for the nodes beyond its reach

    def narrowed(self, sums: Array) -> Array:
        wanted = np.append(self.columns, sums.shape[-1] - 1)
        return sums[..., wanted[:, None], wanted]

    def weights(self, sums: Array, usable: Array, distances: Array) -> Array:
        """(group, output, column), from narrowed sums, for a node at these distances from the entries."""
        return self.weights_from(self._pooled(sums, usable, distances))

    def weights_from(self, total: Array) -> Array:
        return np.where(self.own[:, None], pulled_weights(total, self.pull), shared_weights(len(self.columns)))

    def _pooled(self, sums: Array, usable: Array, distances: Array) -> Array:
        if math.isinf(self.bandwidth):
            return _total(sums, usable)
        kernel = usable * np.maximum(gaussian_kernel(distances, self.bandwidth), self.floor)
        # A group with no reference nearby has only the floor. At full weight, that is its filter for all the nodes.
        strongest = (kernel[:, None] * (counts(sums) > 0)).max(axis=1)
        return np.einsum("e,ge...->g...", kernel, sums) / np.where(strongest > 0, strongest, 1)[..., None, None]


@dataclass(frozen=True, eq=False)
class Tested:
    """(group, output), over the folds in which the group had references on both sides."""

    squares: Array
    shared_squares: Array
    lasting: Array  # the part of `squares` that each fold's mean residual explains, beyond chance
    count: Array

    def mean(self, squares: Array | None = None) -> Array:
        """For each output, over all the groups; NaN if nothing was tested."""
        count = self.count.sum(axis=0)
        return (self.squares if squares is None else squares).sum(axis=0) / np.where(count > 0, count, np.nan)


class Split(NamedTuple):
    """A fold, and the total of the sums on each side of it."""

    fold: Fold
    train: Array
    test: Array


def splits(sums: Array, folds: list[Fold]) -> Iterator[Split]:
    for fold in folds:
        yield Split(fold, _total(sums, fold.train), _total(sums, fold.test))


def _total(sums: Array, entries: Array) -> Array:
    return sums[:, entries.argmax()] if entries.sum() == 1 else np.einsum("e,ge...->g...", entries.astype(float), sums)


def held_out(rule: Rule, sums: Array, entries: Entries, folds: list[Fold], recentre: bool = False) -> Tested:
    """`recentre` keeps the test out of the pull's centre too, which matters where groups are few."""
    sums = rule.narrowed(sums)
    return tested_on(rule, sums, entries, splits(sums, folds), recentre)


def tested_on(rule: Rule, sums: Array, entries: Entries, sides: Iterable[Split], recentre: bool) -> Tested:
    """As `held_out`, from sums that are narrowed and split already, which rules with the same columns can share."""
    found = np.zeros((4, *sums.shape[0:3:2]))
    for fold, train, test in sides:
        own = replace(rule, pull=recentred(train, rule.pull)) if recentre else rule
        if math.isinf(rule.bandwidth):
            weights = own.weights_from(train)
        else:
            nearby = (own.weights(sums, fold.train, entries.distances(node)) for node in fold.anchors)
            weights = np.einsum("a,a...->...", fold.shares, np.array(list(nearby)))
        squares, size = squared_residuals(test, weights), np.maximum(counts(test), 1)
        summed = test[..., CONSTANT, -1] - (test[..., CONSTANT, :-1] * weights).sum(axis=-1)
        lasting = (summed**2 - squares) / np.maximum(size - 1, 1)
        shared = squared_residuals(test, shared_weights(len(rule.columns)))
        found += np.array([squares, shared, lasting, counts(test)]) * (counts(train) > 0)
    return Tested(*found)
