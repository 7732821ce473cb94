"""From any groups' sums to their rows of the model's table: weights, an error, and a mark."""

from dataclasses import dataclass, replace

import numpy as np

from daskinterp.algebra.groups.choosing import far_folds, near_folds
from daskinterp.algebra.groups.pulling import counts, shared_weights, squared_residuals
from daskinterp.algebra.groups.rules import Entries, Rule, held_out
from daskinterp.algebra.selection.evidence import Fold
from daskinterp.algebra.uncertainty import drift_variance
from daskinterp.arrays import Array

#: The table's last columns: the held-out squared error, and 1 where the group has no reference anywhere near.
ERROR, UNTESTED = -2, -1
# A group's own error is averaged with this many samples' worth of all the groups'.
_BORROWED = 4.0


@dataclass(frozen=True, eq=False)
class Errors:
    """Held-out squared errors of the standardized x, for each output. Gaps are in the nodes' extent."""

    near: Array
    far: Array
    offset: Array  # the part of `far` that lasts
    stranger: Array  # of the shared filter, on a group that it never saw
    usual_gap: float
    longest_gap: float
    optimism: Array  # by this factor the shared filter's own validation exceeded what its estimates here show


@dataclass(frozen=True, eq=False)
class Tabulator:
    """The table is (filter, output, column, group). The last filter is for alphas far from the nodes, unless causal.

    Before it, there is one for each node; or without `by_node`, one for them all, and the sums have a single entry.
    """

    entries: Entries
    near: list[Rule]  # for each node
    far: Rule | None
    terms: int  # columns of terms that the table has room for
    errors: Errors
    by_node: bool = True
    unit: Array | None = None  # without `by_node`: what turns the residuals into held-out errors

    @property
    def filters(self) -> int:
        return (len(self.near) if self.by_node else 1) + (self.far is not None)

    def for_totals(self, sums: Array) -> "Tabulator":
        """Without `by_node`, and with errors that agree, over these groups, with the held-out ones."""
        total = self.near[0].narrowed(sums.sum(axis=1))
        sizes = self._residual_size(total, self.near[0].weights_from(total))
        mean = (sizes * counts(total)).sum(axis=0) / np.maximum(counts(total).sum(axis=0), 1)
        return replace(self, by_node=False, unit=self.errors.near / np.where(mean > 0, mean, np.inf))

    def __call__(self, sums: Array) -> Array:
        table = np.zeros((self.filters, len(sums), sums.shape[2], self.terms + 4))
        total = sums.sum(axis=1) if self.by_node else sums[:, 0]
        if self.far is not None:
            table[-1, ..., : len(self.far.columns)] = self.far.weights_from(self.far.narrowed(total))
        (self._each_node if self.by_node else self._all_nodes)(sums, table)
        unknown = counts(total) == 0
        table[:, unknown, :ERROR] = shared_weights(self.terms + 2)
        table[..., ERROR] = np.where(unknown, self.errors.stranger, table[..., ERROR])
        table[:, unknown, UNTESTED] = 1
        return np.moveaxis(table, 1, -1)

    def _all_nodes(self, sums: Array, table: Array) -> None:
        rule, errors = self.near[0], self.errors
        total = rule.narrowed(sums[:, 0])
        table[0, ..., : len(rule.columns)] = weights = rule.weights_from(total)
        table[0, ..., ERROR] = self.unit * self._residual_size(total, weights)
        table[1, ..., ERROR] = table[0, ..., ERROR] * errors.far / np.where(errors.near > 0, errors.near, np.inf)

    def _residual_size(self, total: Array, weights: Array) -> Array:
        """The variance of the noise, and what learning the weights from so few samples adds."""
        size, columns = counts(total), weights.shape[-1] - 1
        variance = (squared_residuals(total, weights) + _BORROWED * self.errors.near) / (
            np.maximum(size - columns, 0) + _BORROWED
        )
        return variance * (1 + columns / np.maximum(size, 1))

    def _each_node(self, sums: Array, table: Array) -> None:
        entries, errors, nodes = self.entries, self.errors, self.entries.nodes
        near = far = self._held_out(self.near[-1], sums, near_folds(entries), errors.near)
        if self.far is not None:
            table[-1, ..., ERROR] = far = self._held_out(self.far, sums, far_folds(entries), errors.far)
        narrowed, seen = self.near[0].narrowed(sums), counts(sums) > 0
        for node, rule in enumerate(self.near):
            usable = entries.node_of <= (node if nodes.causal else len(nodes))
            table[node, ..., : len(rule.columns)] = rule.weights(narrowed, usable, entries.distances(node))
            apart = np.linalg.norm((nodes.points - nodes.points[node]) / nodes.extent, axis=1)[entries.node_of]
            gap = np.where(seen & usable[:, None], apart[:, None], np.inf).min(axis=1)
            drift = drift_variance(np.where(np.isinf(gap), 0, gap), errors.usual_gap, errors.offset)
            distant = np.where(np.isinf(gap), errors.stranger, np.maximum(far, near) + drift)
            table[node, ..., ERROR] = np.where(gap > 1.01 * errors.usual_gap, distant, near)
            table[node, ..., UNTESTED] = gap > errors.longest_gap * (1 + 1e-9)
        if self.far is not None:
            # Beyond the nodes, a group is no better off than at those where it had no reference.
            table[-1, ..., ERROR] = np.maximum(far, (table[:-1, ..., ERROR] * table[:-1, ..., UNTESTED]).max(axis=0))
            table[-1, ..., UNTESTED] = table[[0, -2], ..., UNTESTED].max(axis=0)

    def _held_out(self, rule: Rule, sums: Array, folds: list[Fold], pooled: Array) -> Array:
        tested = held_out(rule, sums, self.entries, folds)
        return (self.errors.optimism * tested.squares + _BORROWED * pooled) / (tested.count + _BORROWED)
