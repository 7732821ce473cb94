"""Held-out errors of filters, from moments alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.caution import contiguous_parts
from daskinterp.algebra.interpolation import signal_filter, term_slices, term_transform
from daskinterp.algebra.moments import Moments, pool, squared_error
from daskinterp.algebra.wiener import Columns, LocalSolver, Setting
from daskinterp.arrays import Array

# A net leaves half a spacing past each outer node. Under linear drift, its mean error is this share of a fold's.
_LEAST_OUTER_SHARE = 1 / 12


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

    @property
    def width(self) -> int:
        return sum(map(len, self.term_columns))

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

    def only(self, terms: Sequence[int]) -> "Evidence":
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
        )

    def up_to(self, nodes: int) -> "Evidence":
        entries = slice(int((self.node_of < nodes).sum()))
        moments, node_of, loudest = self.moments[entries], self.node_of[entries], self.loudest[entries]
        return replace(self, moments=moments, node_of=node_of, nodes=self.nodes[:nodes], loudest=loudest)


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


def make_folds(evidence: Evidence, most: int) -> list[Fold]:
    """Leave nodes out, evenly spread if there are too many; with one or two, sections of samples too."""
    nodes, node_of = evidence.nodes, evidence.node_of
    folds = []
    left_out = np.arange(1 if nodes.causal else 0, len(nodes) if len(nodes) > 1 else 0)
    if len(left_out) > most:
        left_out = left_out[((np.arange(most) + 0.5) * len(left_out) / most).astype(int)]
    for node in left_out.tolist():
        blend = nodes.blend_others(node)
        used = blend.shares[0] > 0
        train = node_of < node if nodes.causal else node_of != node
        folds.append(Fold(train, node_of == node, blend.nodes[0][used], blend.shares[0][used], blend.beyond[0]))
    if len(nodes) < 3:
        for entry, node in enumerate(node_of):
            test = np.arange(len(node_of)) == entry
            if (node_of == node).sum() > 1:
                folds.append(Fold(~test, test, np.array([node]), np.ones(1)))
    if not folds:  # a lone node with a lone section: nothing can be held out
        everything = np.ones(1, dtype=bool)
        folds.append(Fold(everything, everything, np.zeros(1, dtype=int), np.ones(1)))
    return folds[: max(most, 2)]


def run_folds(evidence: Evidence, parts: int) -> list[Fold]:
    """Leave out each of some runs of entries; if causal, with all that come after it."""
    part_of = contiguous_parts(evidence.moments.count, parts)
    numbers = np.unique(part_of)[int(evidence.nodes.causal) :]
    if part_of.min() == part_of.max():
        return make_folds(evidence, 2)
    return [
        _across(evidence, part_of < part if evidence.nodes.causal else part_of != part, part_of == part)
        for part in numbers
    ]


def _across(evidence: Evidence, train: Array, test: Array) -> Fold:
    """The filter is the one that the middle of the test would get."""
    known, asked = np.unique(evidence.node_of[train]), evidence.node_of[test]
    blend = evidence.nodes[known].blend(evidence.nodes.points[[asked[len(asked) // 2]]])
    used = blend.shares[0] > 0
    return Fold(train, test, known[blend.nodes[0][used]], blend.shares[0][used], blend.beyond[0])


def fold_gaps(evidence: Evidence, folds: list[Fold]) -> Array:
    """From each entry that the folds test to the nearest node that they fit on."""
    nodes, node_of = evidence.nodes, evidence.node_of
    return np.concatenate(
        [nodes[np.unique(node_of[one.train])].nearest(nodes.points[node_of[one.test]], nodes.extent) for one in folds]
    )


def fold_shares(evidence: Evidence, folds: list[Fold], terms: Sequence[int]) -> Array:
    """How much each fold counts: by its samples, and less for an outer node if the drift is smooth.

    Leaving out an outer node holds a filter for a whole spacing, which a net never asks. Under smooth
    drift that error dwarfs the others, and the search would pick whatever extrapolates best. The
    nodes' own filters of `terms` show whether it does.
    """
    shares = np.array([evidence.moments.count[fold.test].sum() for fold in folds], dtype=float)
    beyond = np.array([fold.beyond for fold in folds])
    if beyond.any() and not beyond.all() and not evidence.nodes.causal:
        evidence, own = evidence.only(terms), [Setting(tuple(range(len(terms))), 0.0, 0.0)]
        errors = np.vstack([error_on_test(evidence, fold, *held_out_filters(evidence, fold, own)) for fold in folds])
        errors = errors @ evidence.per_variance
        inner, outer = (np.average(errors[part], weights=shares[part]) for part in (~beyond, beyond))
        # Noise alone makes an outer fold's error up to twice an inner one's.
        if outer > 2 * inner:
            shares[beyond] *= max(_LEAST_OUTER_SHARE, (2 * inner / outer) ** 2)
    return shares / shares.sum()


def held_out_filters(evidence: Evidence, fold: Fold, settings: list[Setting]) -> tuple[Array, Array]:
    """Weights and intercepts, one for each setting, fitted without the fold's test."""
    solver = evidence.solver(fold.train)
    weights = intercepts = np.zeros(())
    for anchor, share in zip(fold.anchors, fold.shares, strict=True):
        found_weights, found_intercepts = zip(*solver.solve(evidence.distances(anchor), settings), strict=True)
        weights = weights + share * np.array(found_weights)
        intercepts = intercepts + share * np.array(found_intercepts)
    return weights, intercepts


def error_on_test(evidence: Evidence, fold: Fold, weights: Array, intercepts: Array) -> Array:
    return squared_error(weights, intercepts, pool(evidence.moments, fold.test.astype(float)))


def interpolation_error(evidence: Evidence, fold: Fold, term_nodes: Sequence[int]) -> Array:
    """The held-out error of the paper's filter. A held-out node's term moves to the nearest other."""
    widths, transforms = [len(columns) for columns in evidence.term_columns], []
    for term, node in enumerate(term_nodes):
        nearest = evidence.node_of[np.argmin(np.where(fold.train, evidence.distances(node), np.inf))]
        transforms.append(term_transform(evidence.at_node(nearest, fold.train), widths, term, evidence.center))
    means = [evidence.at_node(anchor, fold.train).mean[evidence.width :] for anchor in fold.anchors]
    test = pool(evidence.moments, fold.test.astype(float))
    weights, intercept = signal_filter(
        np.hstack(transforms), fold.shares @ np.array(means), test, widths, evidence.center
    )
    return squared_error(weights, intercept, test)


def mean_error(outputs: Moments, fold: Fold) -> Array:
    """The held-out error of using the mean of the references as the estimate."""
    train, test = (pool(outputs, part.astype(float)) for part in (fold.train, fold.test))
    return test.variance + abs(test.mean - train.mean) ** 2
