"""The solvers in sample space, as tasks on the workers. Their weights are a core between two thin factors."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dask.task_spec import TaskRef

from daskinterp.algebra.inverse import unit_scale
from daskinterp.algebra.moments import Moments, pool
from daskinterp.algebra.sample_space import Core, SampleSpace, orthogonal_bases, orthogonal_parts, term_core
from daskinterp.algebra.selection.evidence import Evidence, Filters, Fold, Mixture, Order
from daskinterp.algebra.selection.validation import nodes_of_terms
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.blas import on_one_thread
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.wide.from_tiles import held_array
from daskinterp.engine.wide.grams import GramPass, Products
from daskinterp.terms.base import OBSERVED

Priors = dict[Setting, Array]


@dataclass(frozen=True, eq=False)
class FromSamples:
    """An `Elsewhere`. `entries` and `columns` are the evidence's, among those of the pass."""

    one_pass: GramPass
    marginals: Moments
    products: Products
    of_outputs: Array  # the products of the mixed samples, each output at unit variance
    entries: Array
    columns: Array
    pools_outputs: bool = True

    def solved_size(self, evidence: Evidence) -> tuple[int, int]:
        return len(self.one_pass.entry_of), len(self.one_pass.entry_of)

    def select(self, entries: Array | slice, columns: Array | slice) -> Self:
        return replace(self, entries=self.entries[entries], columns=self.columns[columns])

    def errors(self, evidence: Evidence, folds: Sequence[Fold], mixtures: Sequence[Mixture]) -> Array:
        graph = Graph()
        space, of_outputs = graph.constant(self._space(evidence)), graph.constant(self.of_outputs)
        tasks = [
            graph.add(
                "score", on_one_thread, _errors, space, of_outputs, *self._of_fold(evidence, fold), tuple(mixtures)
            )
            for fold in folds
        ]
        return np.array(graph.compute(tasks)).T[..., None] / (len(self.columns) - evidence.width)

    def outcome(self, evidence: Evidence, folds: Sequence[Fold], mixture: Mixture) -> tuple[Array, Array]:
        graph = Graph()
        space = graph.constant(self._space(evidence))
        tasks = [
            graph.add("solve", on_one_thread, _residuals, space, *self._of_fold(evidence, fold), mixture)
            for fold in folds
        ]
        errors, lasting = self._by_output(evidence, graph.compute(tasks))
        return errors, lasting

    def paper_errors(self, evidence: Evidence, folds: Sequence[Fold], term_nodes: Sequence[int]) -> Array:
        graph, tasks = Graph(), []
        products = graph.constant(self._paper_products(evidence))
        for fold in folds:
            places = [
                self._samples(fold.train & (evidence.node_of == node))
                for node in nodes_of_terms(evidence, fold, term_nodes)
            ]
            means = fold.shares @ np.array(
                [self._mean_of(fold.train & (evidence.node_of == node)) for node in fold.anchors]
            )
            arguments = products, places, means * evidence.center, self._samples(fold.test), evidence.center
            tasks.append(graph.add("solve", on_one_thread, _paper_residuals, *arguments))
        padding = ((0, len(self.of_outputs) - len(self.one_pass.entry_of)), (0, 0))
        return self._by_output(evidence, [np.pad(one, padding) for one in graph.compute(tasks)])[0]

    def filters(self, orders: Sequence[Order], terms: Sequence[int]) -> Filters:
        graph, found, whole = Graph(), list[TaskRef](), orders[-1].evidence
        with_y = any(one.toward is not None for order in orders for one in order.mixture.settings)
        space = graph.constant(replace(self._space(whole), mixes_y=with_y))
        for evidence, node, mixture in orders:
            own = evidence.elsewhere
            assert isinstance(own, FromSamples)
            usable, distances = (
                own._spread(np.ones(len(own.entries), bool)),
                own._spread(evidence.distances(node), np.inf),
            )
            core = graph.add(
                "solve", on_one_thread, _core, space, usable, [distances], np.ones(1), mixture, inline(dict)
            )
            found += [
                graph.add("weights", _side_by_side, core, list(terms)),
                graph.add("intercepts", operator.getitem, core, slice(1, 3)),
            ]
        held, fetching = graph.hold(found), Graph()
        intercepts, through = map(np.array, zip(*fetching.compute(list(map(fetching.use, held[1::2]))), strict=True))
        weights = held_array(
            held[::2], (intercepts.shape[1], len(terms) * len(self.one_pass.entry_of)), self.of_outputs.dtype
        )
        pooled = self._pooled(self._known)
        return Filters(
            weights, intercepts, self._factors(self._blocks(whole)[list(terms)], [pooled] * len(terms), through, True)
        )

    def paper_filter(self, evidence: Evidence, term_nodes: Sequence[int]) -> Filters:
        graph, size = Graph(), len(self.one_pass.entry_of)
        products, places = (
            graph.constant(self._paper_products(evidence)),
            [self._samples(evidence.node_of == node) for node in term_nodes],
        )
        cores = [
            graph.add("term-solve", on_one_thread, _paper_core, products, term, at, evidence.center)
            for term, at in enumerate(places)
        ]
        held = graph.hold([graph.add("weights", _placed, size, places, *cores)])
        means = np.array([self._mean_of(evidence.node_of == node) for node in range(len(evidence.nodes))])
        at_nodes = [self._pooled(self._spread(evidence.node_of == node)) for node in term_nodes]
        factors = self._factors(self._blocks(evidence), at_nodes, np.zeros(len(means)), evidence.center)
        return Filters(
            held_array(held, (size, len(places) * size), self.of_outputs.dtype), means * evidence.center, factors
        )

    @property
    def _width(self) -> int:
        return self.one_pass.inputs.geometry.width(OBSERVED)

    @property
    def _known(self) -> Array:
        entries, causal = len(self.marginals), self.one_pass.inputs.geometry.causal
        return np.arange(entries) < (self.one_pass.sections if causal else entries)

    def _pooled(self, entries: Array) -> Moments:
        return pool(self.marginals, entries)

    def _blocks(self, evidence: Evidence) -> Array:
        """The evidence's terms, among those of the pass."""
        return np.array([self.columns[columns[0]] // self._width for columns in evidence.term_columns])

    def _space(self, evidence: Evidence) -> SampleSpace:
        blocks, one_pass = self._blocks(evidence), self.one_pass
        varies = unit_scale(self._pooled(self._known), evidence.center)[self.columns] > 0
        widths = np.array([varies[columns].sum() for columns in evidence.term_columns])
        follows = np.array([one_pass.terms[block].follows_y for block in blocks])
        return SampleSpace(
            self.products.pooled[blocks], widths, follows, one_pass.entry_of, evidence.center, one_pass.mixes_y
        )

    def _paper_products(self, evidence: Evidence) -> tuple[Array, Array]:
        """Those that decide ranks, and those in whose metric the pseudo-inverses are taken."""
        own = self.products.own[self._blocks(evidence)]
        return own, own if evidence.center else self.products.plain[self._blocks(evidence)]

    def _spread(self, values: Array, fill: float = 0) -> Array:
        """From the evidence's entries to all those of the pass."""
        spread = np.full(len(self.marginals), fill, values.dtype)
        spread[self.entries] = values
        return spread

    def _samples(self, entries: Array) -> Array:
        return np.flatnonzero(self._spread(entries)[self.one_pass.entry_of])

    def _mean_of(self, entries: Array) -> Array:
        members = self._spread(entries)[self.one_pass.entry_of]
        return members / members.sum()

    def _of_fold(self, evidence: Evidence, fold: Fold) -> tuple[Array, list[Array], Array, Array]:
        distances = [self._spread(evidence.distances(node), np.inf) for node in fold.anchors]
        return self._spread(fold.train), distances, fold.shares, self._samples(fold.test)

    def _by_output(self, evidence: Evidence, residuals: list[Array]) -> Array:
        """(2, fold, output): the mean square of each fold's residuals, and the square of their mean. It reads x."""
        outputs = self.columns[evidence.width :] - len(self.one_pass.terms) * self._width
        return self.one_pass.of_outputs(_sizes, tuple(residuals))[..., outputs]

    def _factors(self, blocks: Array, moments: list[Moments], through: Array, scaled: bool) -> Factors:
        """`moments` give each term its mean and, if `scaled`, its scale."""
        one_pass, center = self.one_pass, self.one_pass.center
        right, left = one_pass.factors(blocks.tolist(), bool(through.any()))
        own = [
            one.columns(np.arange(self._width) + block * self._width)
            for one, block in zip(moments, blocks, strict=True)
        ]
        mean = np.array([one.mean * center for one in own]).reshape(len(own), *right.shape[2:])
        precision = np.array([unit_scale(one, center) ** 2 if scaled else 1.0 * one.seen for one in own]).reshape(
            mean.shape
        )
        centre = self._pooled(self._known).mean[len(one_pass.terms) * self._width :] * center
        return Factors(right, left, mean, precision, centre.reshape(left.shape[2:]), through)


def _core(
    space: SampleSpace, usable: Array, distances: list[Array], shares: Array, mixture: Mixture, priors: Priors
) -> Core:
    total = Core(np.zeros(()), np.zeros(()), 0.0)
    for share, apart in zip(shares, distances, strict=True):
        for setting, (of_setting,) in zip(mixture.settings, mixture.shares, strict=True):
            total = total.plus(share * of_setting, space.solve(usable, apart, setting, priors))
    return total


def _residuals(
    space: SampleSpace, usable: Array, distances: list[Array], shares: Array, test: Array, mixture: Mixture
) -> Array:
    return space.residuals(_core(space, usable, distances, shares, mixture, {}), test)


def _errors(
    space: SampleSpace,
    of_outputs: Array,
    usable: Array,
    distances: list[Array],
    shares: Array,
    test: Array,
    mixtures: Sequence[Mixture],
) -> list[float]:
    priors: Priors = {}
    found = (space.residuals(_core(space, usable, distances, shares, one, priors), test) for one in mixtures)
    return [max(np.vdot(one, of_outputs @ one).real, 0) / len(test) for one in found]


def _side_by_side(core: Core, terms: list[int]) -> Array:
    return np.hstack(list(core.weights[terms]))


def _paper_core(products: tuple[Array, Array], term: int, at: Array, center: bool) -> Array:
    own, metric = (one[: term + 1, at[:, None], at] for one in products)
    return term_core(orthogonal_bases(own, center)[term], metric[term])


def _placed(size: int, places: list[Array], *cores: Array) -> Array:
    weights = np.zeros((size, len(cores), size), cores[0].dtype)
    for term, (at, core) in enumerate(zip(places, cores, strict=True)):
        weights[at[:, None], term, at] = core
    return weights.reshape(size, -1)


def _paper_residuals(
    products: tuple[Array, Array], places: list[Array], means: Array, test: Array, center: bool
) -> Array:
    own, metric = products
    parts = orthogonal_parts(metric[:, :, test], own[:, test[:, None], test], center)
    left = (np.arange(len(means))[:, None] == test) - means[:, None].astype(own.dtype)
    for term, at in enumerate(places):
        left[at] -= _paper_core(products, term, at, center) @ parts[term, at]
    return left


def _sizes(mixed: Array, residuals: Sequence[Array]) -> Array:
    errors = (one.T @ mixed for one in residuals)
    return np.array([((abs(one) ** 2).mean(axis=0), abs(one.mean(axis=0)) ** 2) for one in errors]).swapaxes(0, 1)
