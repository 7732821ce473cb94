"""Held-out errors of filters, from moments alone."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.caution import contiguous_parts
from daskinterp.algebra.interpolation import signal_filter, term_transform
from daskinterp.algebra.moments import Moments, pool, squared_error
from daskinterp.algebra.selection.evidence import Evidence, Fold
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

# A net leaves half a spacing past each outer node. Under linear drift, its mean error is this share of a fold's.
_LEAST_OUTER_SHARE = 1 / 12


class Placed(Protocol):
    """Entries, each at a node."""

    @property
    def nodes(self) -> Nodes: ...

    @property
    def node_of(self) -> Array: ...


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


def fold_gaps(evidence: Placed, folds: list[Fold]) -> Array:
    """From each entry that the folds test to the nearest node that they fit on."""
    nodes, node_of = evidence.nodes, evidence.node_of
    return np.concatenate(
        [nodes[np.unique(node_of[one.train])].nearest(nodes.points[node_of[one.test]], nodes.extent) for one in folds]
    )


def fold_shares(evidence: Evidence, folds: list[Fold], own_errors: Callable[[], Array]) -> Array:
    """How much each fold counts: by its samples, and less for an outer node if the drift is smooth.

    Leaving out an outer node holds a filter for a whole spacing, which a net never asks. Under smooth
    drift that error dwarfs the others, and the search would pick whatever extrapolates best. The
    errors of the nodes' own filters, one for each fold, show whether it does.
    """
    shares = np.array([evidence.moments.count[fold.test].sum() for fold in folds], dtype=float)
    beyond = np.array([fold.beyond for fold in folds])
    if beyond.any() and not beyond.all() and not evidence.nodes.causal:
        errors = own_errors()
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


def nodes_of_terms(evidence: Evidence, fold: Fold, term_nodes: Sequence[int]) -> list[int]:
    """Where the paper's filter solves each term in a fold: that of a held-out node moves to the nearest other."""
    nearest = (np.argmin(np.where(fold.train, evidence.distances(node), np.inf)) for node in term_nodes)
    return [int(evidence.node_of[entry]) for entry in nearest]


def interpolation_error(evidence: Evidence, fold: Fold, term_nodes: Sequence[int]) -> Array:
    """The held-out error of the paper's filter."""
    transforms = [
        term_transform(evidence.at_node(node, fold.train), evidence.widths, term, evidence.center)
        for term, node in enumerate(nodes_of_terms(evidence, fold, term_nodes))
    ]
    test, means = pool(evidence.moments, fold.test.astype(float)), reference_mean(evidence, fold)
    return squared_error(*signal_filter(np.hstack(transforms), means, test, evidence.widths, evidence.center), test)


def reference_mean(evidence: Evidence, fold: Fold) -> Array:
    """The mean of x that the paper's filter adds back where a fold is scored."""
    return fold.shares @ np.array([evidence.at_node(one, fold.train).mean[evidence.width :] for one in fold.anchors])


def mean_error(outputs: Moments, fold: Fold) -> Array:
    """The held-out error of using the mean of the references as the estimate."""
    train, test = (pool(outputs, part.astype(float)) for part in (fold.train, fold.test))
    return test.variance + abs(test.mean - train.mean) ** 2
